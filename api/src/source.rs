//! Reading a user's file, and pointing at the place of a mistake in it.

use std::fmt::{self, Display};
use std::fs::File;
use std::io::Read;
use std::marker::PhantomData;
use std::ops::{Range, RangeInclusive};
use std::path::Path;
use std::str::FromStr;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde::de::{self, DeserializeOwned, Visitor};
use serde::{Deserialize, Deserializer};
use toml::Spanned;

use crate::limits;

/// A mistake in a file. It prints as `file:line: cause; cure`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    file: String,
    line: Option<usize>,
    message: String,
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "{}:{line}: {}", self.file, self.message),
            None => write!(f, "{}: {}", self.file, self.message),
        }
    }
}

impl std::error::Error for Error {}

impl Error {
    /// The cause and the cure, without the place.
    pub fn message(&self) -> &str {
        &self.message
    }
}

/// A mistake in one key, not yet tied to a place.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Invalid {
    /// The key to mend, as files spell it.
    pub key: &'static str,
    /// The cause and the cure.
    pub message: String,
}

/// Blames `key` unless the condition `holds`.
pub fn require(
    holds: bool,
    key: &'static str,
    message: impl FnOnce() -> String,
) -> Result<(), Invalid> {
    if holds { Ok(()) } else { Err(Invalid { key, message: message() }) }
}

/// Blames `key` unless its value is in `range`.
pub fn within<T: PartialOrd + Display>(
    key: &'static str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<T, Invalid> {
    require(range.contains(&value), key, || {
        format!("{key} is {value}; give {} to {}", range.start(), range.end())
    })?;
    Ok(value)
}

/// The text of a file, and its name for messages.
#[derive(Clone, Debug)]
pub struct Source {
    name: String,
    text: String,
}

impl Source {
    /// Reads a file of at most [`limits::FILE_BYTES`].
    pub fn read(path: &Path) -> Result<Self, Error> {
        Self::read_up_to(path, limits::FILE_BYTES)
    }

    /// Reads a file of at most `limit` bytes.
    pub fn read_up_to(path: &Path, limit: u64) -> Result<Self, Error> {
        let name = path.display().to_string();
        let mut bytes = Vec::new();
        let read = File::open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes));
        let message = match read {
            Ok(size) if size as u64 <= limit => return Self::decode(&name, &bytes),
            Ok(_) => format!("the file is over the limit of {} MiB", limit >> 20),
            Err(error) => format!("cannot read the file: {error}"),
        };
        Err(Error { file: name, line: None, message })
    }

    /// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and with any line ending.
    pub fn decode(name: &str, bytes: &[u8]) -> Result<Self, Error> {
        let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
            [1..=255, 0, ..] => (UTF_16LE, 0),
            [0, 1..=255, ..] => (UTF_16BE, 0),
            _ => (UTF_8, 0),
        });
        let (text, malformed) = encoding.decode_without_bom_handling(&bytes[mark..]);
        // DOS tools end a file with Ctrl-Z.
        let text = text.trim_end_matches('\x1a').replace("\r\n", "\n").replace('\r', "\n");
        let source = Self { name: name.to_owned(), text };
        match source.text.find(char::REPLACEMENT_CHARACTER).filter(|_| malformed) {
            Some(at) => Err(source.error(
                at,
                format!("this line is not valid {}; save the file as UTF-8", encoding.name()),
            )),
            None => Ok(source),
        }
    }

    /// Text that is already in memory.
    pub fn new(name: &str, text: &str) -> Self {
        Self { name: name.to_owned(), text: text.to_owned() }
    }

    /// The file's name, as messages give it.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The text, with every line ending in `\n`.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// A mistake at a byte offset.
    pub fn error(&self, offset: usize, message: impl Into<String>) -> Error {
        let newlines = self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        Error { file: self.name.clone(), line: Some(newlines + 1), message: message.into() }
    }

    /// A mistake in one key of the TOML table that starts at `table`. It points at the table if
    /// the key is not written there.
    pub fn error_in(&self, table: Range<usize>, fault: Invalid) -> Error {
        let mut offset = table.start;
        for line in self.text.get(table.start..).unwrap_or_default().split_inclusive('\n') {
            let content = line.trim_start();
            if offset > table.start && content.starts_with('[') {
                break;
            }
            if content
                .strip_prefix(fault.key)
                .is_some_and(|rest| rest.trim_start().starts_with('='))
            {
                return self.error(offset, fault.message);
            }
            offset += line.len();
        }
        self.error(table.start, fault.message)
    }

    /// Points out what a word processor or a web page leaves in a line, and an editor hides.
    fn odd_character(&self, offset: usize) -> String {
        let start =
            self.text.get(..offset).and_then(|before| before.rfind('\n')).map_or(0, |at| at + 1);
        let line = self.text[start..].lines().next().unwrap_or_default();
        let is_odd =
            |c: &char| !c.is_ascii() && (c.is_whitespace() || "\u{200b}\u{feff}‘’“”".contains(*c));
        let odd = line.chars().find(is_odd).map(u32::from);
        odd.map(|code| {
            format!("; the line has the character U+{code:04X}, so retype its spaces and quotes")
        })
        .unwrap_or_default()
    }

    /// Checks the keys of one TOML table, and places any mistake in them.
    pub fn resolve<K, T>(
        &self,
        keys: Spanned<K>,
        check: impl FnOnce(K) -> Result<T, Invalid>,
    ) -> Result<T, Error> {
        let span = keys.span();
        check(keys.into_inner()).map_err(|fault| self.error_in(span, fault))
    }

    /// Parses TOML whose top-level `version` must be `version`.
    pub fn toml<T: DeserializeOwned>(&self, version: i64) -> Result<T, Error> {
        #[derive(Deserialize)]
        struct Versioned {
            version: Option<Spanned<i64>>,
        }
        let explain = |error: toml::de::Error| {
            let offset = error.span().map_or(0, |span| span.start);
            self.error(offset, with_cure(error.message()) + &self.odd_character(offset))
        };
        // The version comes first, because a newer file's keys would look like misspellings.
        match toml::from_str::<Versioned>(&self.text).map_err(explain)?.version {
            Some(found) if *found.get_ref() == version => toml::from_str(&self.text).map_err(explain),
            Some(found) => Err(self.error(
                found.span().start,
                format!(
                    "this is format version {}, and this release reads version {version}; upgrade LDN or correct the number",
                    found.get_ref()
                ),
            )),
            None => Err(self.error(
                0,
                format!("the format version is missing; start the file with `version = {version}`"),
            )),
        }
    }
}

/// Rewords the parser's messages so that they end in something to do.
fn with_cure(message: &str) -> String {
    let quoted: Vec<&str> = message.split('`').skip(1).step_by(2).collect();
    let wants_integer =
        ["u8", "u16", "u32", "u64", "i64", "usize"].iter().any(|it| message.ends_with(it));
    let kinds = [("unknown field", "key"), ("unknown variant", "value")];
    let unknown = kinds.iter().find(|(start, _)| message.starts_with(start));
    match (unknown, quoted.split_first()) {
        (Some((_, kind)), Some((found, known))) => {
            let likeness = |name: &str| strsim::jaro_winkler(&found.to_lowercase(), name);
            let closest = known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
            match closest.filter(|name| likeness(name) > 0.8) {
                Some(name) => format!("unknown {kind} {found:?}; did you mean {name:?}?"),
                None => format!("unknown {kind} {found:?}; use one of {}", known.join(", ")),
            }
        }
        (None, Some((key, _))) if message.starts_with("missing field") => {
            format!("the key {key:?} is missing from this table; add it")
        }
        _ if message.starts_with("duplicate key") => "this key is given twice; remove one".into(),
        _ if message.ends_with("expected a sequence") => {
            format!("{message}; put the values in [brackets], or the table's name in [[two]]")
        }
        _ if message.starts_with("invalid type: string") && wants_integer => {
            format!("{message}; write a whole number, without quotes")
        }
        _ => message.trim().replace('\n', "; "),
    }
}

/// A value that a file spells as text, such as a quantity with its unit. A bare number is read as
/// its digits, so that it gets the type's own message about the missing unit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Text<T>(pub T);

impl<'de, T: FromStr<Err: Display>> Deserialize<'de> for Text<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Parser<T>(PhantomData<T>);

        impl<T: FromStr<Err: Display>> Visitor<'_> for Parser<T> {
            type Value = Text<T>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a value in quotes")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Text<T>, E> {
                text.parse().map(Text).map_err(E::custom)
            }

            fn visit_i64<E: de::Error>(self, number: i64) -> Result<Text<T>, E> {
                self.visit_str(&number.to_string())
            }

            fn visit_f64<E: de::Error>(self, number: f64) -> Result<Text<T>, E> {
                self.visit_str(&number.to_string())
            }
        }

        deserializer.deserialize_any(Parser(PhantomData))
    }
}

/// The value of an optional [`Text`].
pub fn given<T>(text: Option<Text<T>>) -> Option<T> {
    text.map(|Text(value)| value)
}

/// One name, or a list of them.
#[derive(Clone, Debug, Default)]
pub struct Names(Vec<String>);

impl From<Names> for Vec<String> {
    fn from(names: Names) -> Self {
        names.0
    }
}

impl<'de> Deserialize<'de> for Names {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Either;

        impl<'de> Visitor<'de> for Either {
            type Value = Vec<String>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a name in quotes, or a list of them")
            }

            fn visit_str<E: de::Error>(self, name: &str) -> Result<Vec<String>, E> {
                Ok(vec![name.into()])
            }

            fn visit_seq<A: de::SeqAccess<'de>>(self, list: A) -> Result<Vec<String>, A::Error> {
                let names = Vec::deserialize(de::value::SeqAccessDeserializer::new(list))?;
                let empty = || de::Error::custom("the list is empty; give a name");
                Some(names).filter(|names| !names.is_empty()).ok_or_else(empty)
            }
        }

        deserializer.deserialize_any(Either).map(Self)
    }
}
