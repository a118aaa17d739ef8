//! `ldnctl top`: the terminal and its keys.

use std::io::{IsTerminal, Write, stdout};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::style::{Attribute, Color, Print, SetAttribute, SetForegroundColor};
use crossterm::terminal::{self, Clear, ClearType};
use crossterm::{cursor, execute, queue};
use ldn_api::units::Nanos;

use super::dashboard::{self, Line, Tone};
use super::{Interrupts, Snapshot};
use crate::warnings::MOST_FLOWS;

/// How soon a signal is noticed.
const GLANCE: Duration = Duration::from_millis(100);
const KEYS: &str = "q quits; the arrows and the page keys scroll";

#[derive(clap::Args)]
pub struct TopArguments {
    /// The time between two readings
    #[arg(long, short = 'd', default_value = "1s", value_name = "TIME")]
    interval: Nanos,
    /// Print one view and exit, as it does without a terminal
    #[arg(long)]
    once: bool,
}

/// The terminal, taken over until this is dropped.
struct Screen {
    /// The first row and column that are shown.
    scroll: [usize; 2],
}

impl Screen {
    fn take() -> Result<Self> {
        terminal::enable_raw_mode()?;
        let screen = Self { scroll: [0; 2] };
        execute!(
            stdout(),
            terminal::EnterAlternateScreen,
            terminal::DisableLineWrap,
            cursor::Hide
        )?;
        Ok(screen)
    }

    fn draw(&mut self, lines: &[Line]) -> Result<()> {
        let (columns, rows) = terminal::size()?;
        let (width, height) = (usize::from(columns), rows.saturating_sub(1));
        let widest = lines.iter().map(|line| line.text.chars().count()).max().unwrap_or(0);
        let [top, left] = &mut self.scroll;
        *top = (*top).min(lines.len().saturating_sub(height.into()));
        *left = (*left).min(widest.saturating_sub(width));
        let mut frame = Vec::new();
        for row in 0..height {
            queue!(frame, cursor::MoveTo(0, row), Clear(ClearType::UntilNewLine))?;
            let Some(line) = lines.get(*top + usize::from(row)) else { continue };
            match line.tone {
                Tone::Heading => queue!(frame, SetAttribute(Attribute::Bold))?,
                Tone::Alarm => queue!(frame, SetForegroundColor(Color::Red))?,
                Tone::Plain => {}
            }
            let shown: String = line.text.chars().skip(*left).take(width).collect();
            queue!(frame, Print(shown), SetAttribute(Attribute::Reset))?;
        }
        queue!(frame, cursor::MoveTo(0, height), Clear(ClearType::UntilNewLine))?;
        queue!(frame, SetAttribute(Attribute::Dim), Print(KEYS), SetAttribute(Attribute::Reset))?;
        stdout().write_all(&frame)?;
        Ok(stdout().flush()?)
    }

    /// Returns false if the user wants to leave.
    fn obey(&mut self, event: Event) -> Result<bool> {
        let Event::Key(key) = event else { return Ok(true) };
        let page = terminal::size()?.1 as isize - 2;
        let (axis, by) = match key.code {
            KeyCode::Char('q') | KeyCode::Esc => return Ok(false),
            KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => return Ok(false),
            KeyCode::Up | KeyCode::Char('k') => (0, -1),
            KeyCode::Down | KeyCode::Char('j') => (0, 1),
            KeyCode::PageUp => (0, -page),
            KeyCode::PageDown | KeyCode::Char(' ') => (0, page),
            KeyCode::Left => (1, -8),
            KeyCode::Right => (1, 8),
            _ => (0, 0),
        };
        self.scroll[axis] = self.scroll[axis].saturating_add_signed(by);
        Ok(true)
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = execute!(
            stdout(),
            cursor::Show,
            terminal::EnableLineWrap,
            terminal::LeaveAlternateScreen
        );
        let _ = terminal::disable_raw_mode();
    }
}

pub fn top(socket: &Path, given: TopArguments) -> Result<String> {
    let interval = Duration::from(given.interval);
    ensure!(interval >= GLANCE, "--interval is too short; give 100ms or more");
    let first = Snapshot::take(socket, MOST_FLOWS)?;
    if given.once || !stdout().is_terminal() {
        std::thread::sleep(interval);
        let lines = dashboard::lines(&Snapshot::take(socket, MOST_FLOWS)?, &first);
        return Ok(lines.into_iter().map(|line| line.text).collect::<Vec<_>>().join("\n"));
    }
    let (interrupts, mut screen) = (Interrupts::catch()?, Screen::take()?);
    let (mut lines, mut due) = (dashboard::lines(&first, &first), Instant::now() + GLANCE);
    let mut last = first;
    screen.draw(&lines)?;
    while !interrupts.came() {
        if event::poll(due.saturating_duration_since(Instant::now()).min(GLANCE))? {
            if !screen.obey(event::read()?)? {
                break;
            }
        } else if Instant::now() < due {
            continue;
        } else {
            due = Instant::now() + interval;
            match Snapshot::take(socket, MOST_FLOWS) {
                Ok(now) => (lines, last) = (dashboard::lines(&now, &last), now),
                Err(error) => lines = vec![Line { text: format!("{error:#}"), tone: Tone::Alarm }],
            }
        }
        screen.draw(&lines)?;
    }
    Ok(String::new())
}
