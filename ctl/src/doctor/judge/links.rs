//! Whether a running router's margin covers its links.

use ldn_api::control::ClientError;
use ldn_api::limits;

use crate::doctor::check::Verdict::Warn;
use crate::doctor::check::{Check, quoted};
use crate::doctor::facts::Router;

/// `file` is the router's configuration, if we know it.
pub fn router(asked: &Result<Router, ClientError>, file: Option<&str>) -> Vec<Check> {
    let Ok(router @ Router { status, links }) = asked else {
        return vec![Check::fact("router", "none answers, so no link is measured")];
    };
    let finding = format!("{} runs with a margin of {}", status.name, status.margin_ns);
    let mut checks = vec![Check::fact("router", finding)];
    // There is one margin for all links, so every cure names the same.
    let cure = router.margin_needed().unwrap_or_default();
    let is_possible = cure <= status.cycle_ns * limits::MARGIN_CYCLES;
    let harm = match is_possible {
        true => format!("packets come late without margin = \"{cure}\", which adds to the bounds"),
        false => format!("a margin of {cure} is too many cycles; lengthen every router's cycle"),
    };
    let edit = format!("sed -i -e '1i margin = \"{cure}\"' -e '/^ *margin *=/d'");
    let command = (file.filter(|_| is_possible))
        .map(|file| format!("{edit} {} && systemctl restart ldnd", quoted(file)));
    for link in &links.mappings {
        let name = format!("{} link", link.released.port);
        checks.push(match link.more.variation_ns.zip(link.more.margin_needed_ns) {
            None => Check::fact(name, "its variation has not been measured"),
            Some((variation, needed)) => {
                let margin = match needed.0 {
                    0 => "no margin".into(),
                    _ => format!("a margin of {needed}"),
                };
                Check::fact(name, format!("varies by {variation:.1}, which needs {margin}")).fault(
                    needed > status.margin_ns,
                    Warn,
                    &harm,
                    command.clone(),
                )
            }
        });
    }
    checks
}
