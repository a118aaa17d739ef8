//! How the command-line programs print.

use std::fmt::Display;
use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use comfy_table::{Row, Table, presets};

/// Columns with no borders.
pub fn table(header: impl Into<Row>, rows: impl IntoIterator<Item: Into<Row>>) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(header).add_rows(rows);
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt()
}

/// Prints a command's text, or else its error. The flag beside the text says whether all is well.
/// A reader that has stopped listening is no error.
pub fn finish(program: &str, outcome: Result<(String, bool), impl Display>) -> ExitCode {
    let error = match outcome {
        Ok((text, is_well)) => {
            match (!text.is_empty()).then(|| writeln!(std::io::stdout(), "{text}")) {
                Some(Err(error)) if error.kind() != ErrorKind::BrokenPipe => error.to_string(),
                _ => return ExitCode::from(u8::from(!is_well)),
            }
        }
        Err(error) => format!("{error:#}"),
    };
    eprintln!("{program}: {error}");
    ExitCode::FAILURE
}
