//! The whole terminal, for as long as a live view has it.

use std::io::{self, Write};

use crossterm::cursor::{Hide, MoveTo, Show};
use crossterm::style::{Attribute, Print, SetAttribute};
use crossterm::terminal::{
    self, Clear, ClearType, DisableLineWrap, EnableLineWrap, EnterAlternateScreen, LeaveAlternateScreen,
};
use crossterm::{execute, queue};
use espalier_protocol::text::printable;

/// The terminal is given back as it was when this is dropped.
pub(super) struct Screen;

impl Screen {
    pub fn take() -> io::Result<Self> {
        terminal::enable_raw_mode()?;
        let screen = Self;
        execute!(io::stdout(), EnterAlternateScreen, DisableLineWrap, Hide).map(|()| screen)
    }

    pub fn rows(&self) -> usize {
        terminal::size().ok().filter(|(_, rows)| *rows > 0).map_or(24, |(_, rows)| rows.into())
    }

    /// Shows `lines` from the top, with that at `heading` in reverse.
    pub fn draw(&self, lines: &[String], heading: usize) -> io::Result<()> {
        let mut frame = Vec::new();
        for (row, line) in lines.iter().take(self.rows()).enumerate() {
            let style = if row == heading { Attribute::Reverse } else { Attribute::Reset };
            queue!(frame, MoveTo(0, row as u16), Clear(ClearType::CurrentLine), SetAttribute(style))?;
            queue!(frame, Print(printable(line)), SetAttribute(Attribute::Reset))?;
        }
        if lines.len() < self.rows() {
            queue!(frame, MoveTo(0, lines.len() as u16), Clear(ClearType::FromCursorDown))?;
        }
        io::stdout().write_all(&frame).and_then(|()| io::stdout().flush())
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = execute!(io::stdout(), Show, EnableLineWrap, LeaveAlternateScreen);
        let _ = terminal::disable_raw_mode();
    }
}
