//! Numbers in any locale: `1,234.5`, `1.234,5`, `1 234,5` and `1.2345E+03`.

const MARKS: [char; 2] = ['.', ','];
/// These only ever group digits.
const GAPS: [char; 6] = [' ', '\u{a0}', '\u{202f}', '\'', '’', '_'];

/// Exactly `digits` × 10^`exponent`.
#[derive(Clone, Copy)]
pub struct Decimal {
    digits: u128,
    exponent: i32,
}

/// A cell in its parts.
struct Parts<'a> {
    mantissa: &'a str,
    exponent: i16,
    unit: &'a str,
}

/// Reads a number and the unit after it. `file_mark` is asked only about one like `1,500`.
pub fn parse(
    cell: &str,
    file_mark: impl FnOnce() -> Option<char>,
) -> Result<(Decimal, &str), String> {
    if let Ok(whole) = cell.parse::<u64>() {
        return Ok((Decimal { digits: whole.into(), exponent: 0 }, ""));
    }
    let unreadable = || format!("{cell:?} is not a number, 0 or more; write one like 1500 or 2.5");
    let parts = split(cell).ok_or_else(unreadable)?;
    let number = match MARKS.map(|mark| parts.read(mark)) {
        [Some(point), Some(comma)] if parts.mantissa.contains(MARKS) => match file_mark() {
            Some('.') => point,
            Some(_) => comma,
            None => {
                return Err(format!(
                    "{cell:?} is ambiguous; write thousands with no separator, and decimals with fewer or more than three places"
                ));
            }
        },
        [point, comma] => point.or(comma).ok_or_else(unreadable)?,
    };
    Ok((number, parts.unit))
}

/// The decimal mark, if the cell makes sense with only one of the two.
pub fn mark_shown(cell: &str) -> Option<char> {
    let parts = split(cell)?;
    match MARKS.map(|mark| parts.read(mark)) {
        [Some(_), None] => Some('.'),
        [None, Some(_)] => Some(','),
        _ => None,
    }
}

fn split(cell: &str) -> Option<Parts<'_>> {
    let is_numeric = |c: char| c.is_ascii_digit() || MARKS.contains(&c) || GAPS.contains(&c);
    let (mantissa, rest) = cell.split_at(cell.find(|c| !is_numeric(c)).unwrap_or(cell.len()));
    let (exponent, unit) = match rest.strip_prefix(['e', 'E']) {
        Some(rest) => {
            let end = rest.find(|c: char| !c.is_ascii_digit() && !matches!(c, '+' | '-'));
            let (exponent, unit) = rest.split_at(end.unwrap_or(rest.len()));
            (exponent.parse().ok()?, unit)
        }
        None => (0, rest),
    };
    Some(Parts { mantissa: mantissa.trim_matches(GAPS), exponent, unit: unit.trim() })
}

impl Parts<'_> {
    /// The number, if it is well formed with `mark` for decimals and the other for thousands.
    fn read(&self, mark: char) -> Option<Decimal> {
        let (whole, fraction) = self.mantissa.split_once(mark).unwrap_or((self.mantissa, ""));
        let groups: Vec<&str> = whole.split(|c: char| !c.is_ascii_digit()).collect();
        if let [first, rest @ ..] = &groups[..]
            && !rest.is_empty()
        {
            let leads = (1..=3).contains(&first.len()) && !first.starts_with('0');
            if !leads || self.exponent != 0 || rest.iter().any(|group| group.len() != 3) {
                return None;
            }
        }
        let digits = (groups.concat() + fraction).parse().ok()?;
        let exponent = i32::from(self.exponent) - i32::try_from(fraction.len()).ok()?;
        Some(Decimal { digits, exponent })
    }
}

impl Decimal {
    pub fn is_zero(self) -> bool {
        self.digits == 0
    }

    /// The nearest whole number to this times `scale`, and whether it is exact.
    pub fn times(self, scale: u64) -> Option<(u64, bool)> {
        let scaled = self.digits.checked_mul(scale.into())?;
        let power = 10u128.checked_pow(self.exponent.unsigned_abs())?;
        let (whole, exact) = match self.exponent {
            0.. => (scaled.checked_mul(power)?, true),
            _ => (scaled.checked_add(power / 2)? / power, scaled % power == 0),
        };
        Some((whole.try_into().ok()?, exact))
    }

    pub fn to_f64(self) -> f64 {
        format!("{}e{}", self.digits, self.exponent).parse().unwrap_or(f64::NAN)
    }
}
