//! Writing CSV in which no name becomes a formula, and reading such names back.

/// One line for each row. A cell that a spreadsheet would evaluate gets an apostrophe in front,
/// which the readers here take off again.
pub fn csv_text(rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let line =
        |row: Vec<String>| row.iter().map(|it| cell(it)).collect::<Vec<_>>().join(",") + "\n";
    rows.into_iter().map(line).collect()
}

fn cell(text: &str) -> String {
    let guard = if needs_guard(text) { "'" } else { "" };
    // Some spreadsheets split at semicolons or tabs, which would start a new cell inside a name.
    if text.contains([',', ';', '\t', '"', '\n', '\r']) {
        format!("\"{guard}{}\"", text.replace('"', "\"\""))
    } else {
        format!("{guard}{text}")
    }
}

pub fn unguard(cell: &str) -> &str {
    cell.strip_prefix('\'').filter(|rest| needs_guard(rest)).unwrap_or(cell)
}

/// It looks past apostrophes, so that a name that already looks guarded comes back whole.
fn needs_guard(text: &str) -> bool {
    let text = text.trim_start_matches('\'');
    // A leading space can hide a formula, and "# " would make the row a comment.
    text.starts_with(['=', '+', '-', '@', '\t', '\r', ' ']) || text.starts_with("# ")
}
