//! The terminal, which is put back as it was however `top` ends.

use std::io::{self, Write};
use std::os::fd::AsFd;
use std::time::Duration;

use crossterm::style::{Attribute, Print, SetAttribute};
use crossterm::terminal::{self, Clear, ClearType, EnterAlternateScreen, LeaveAlternateScreen};
use crossterm::{cursor, execute, queue};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, Signal, raise};
use nix::sys::signalfd::SignalFd;

use super::view::{Line, Tone};

const SIGNALS: [Signal; 5] = [Signal::SIGWINCH, Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP, Signal::SIGQUIT];
const CONTROL_C: u8 = 3;
const CONTROL_D: u8 = 4;
const CONTROL_Z: u8 = 26;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Event {
    Quit,
    Other,
}

pub(super) struct Screen {
    signals: SignalFd,
    shown: Vec<Line>,
}

fn take_over() -> io::Result<()> {
    terminal::enable_raw_mode()?;
    execute!(io::stdout(), EnterAlternateScreen, cursor::Hide)
}

/// A terminal that has gone needs nothing put back.
fn give_back() {
    _ = execute!(io::stdout(), cursor::Show, LeaveAlternateScreen);
    _ = terminal::disable_raw_mode();
}

impl Screen {
    /// Before any thread starts, so that all of them block the signals.
    pub(super) fn enter() -> io::Result<Self> {
        let signals: SigSet = SIGNALS.into_iter().collect();
        signals.thread_block()?;
        let screen = Self { signals: SignalFd::new(&signals)?, shown: Vec::new() };
        take_over().map(|()| screen)
    }

    /// Columns and rows. A serial line may not know them.
    pub(super) fn size(&self) -> (usize, usize) {
        let known = terminal::window_size().ok().filter(|size| size.columns > 0 && size.rows > 0);
        known.map_or((80, 24), |size| (size.columns.into(), size.rows.into()))
    }

    pub(super) fn draw(&mut self, lines: Vec<Line>) -> io::Result<()> {
        if lines == self.shown {
            return Ok(());
        }
        let mut frame = Vec::new();
        for row in 0..self.size().1 {
            queue!(frame, cursor::MoveTo(0, row as u16), Clear(ClearType::CurrentLine))?;
            let Some(Line { tone, text }) = lines.get(row) else { continue };
            let attribute = match tone {
                Tone::Plain => Attribute::Reset,
                Tone::Heading => Attribute::Reverse,
                Tone::Alarm => Attribute::Bold,
            };
            queue!(frame, SetAttribute(attribute), Print(text), SetAttribute(Attribute::Reset))?;
        }
        self.shown = lines;
        io::stdout().write_all(&frame).and_then(|()| io::stdout().flush())
    }

    /// Waits for a key or a signal, for at most `limit`.
    pub(super) fn wait(&mut self, limit: Duration) -> io::Result<Option<Event>> {
        let stdin = io::stdin();
        let mut polled = [stdin.as_fd(), self.signals.as_fd()].map(|source| PollFd::new(source, PollFlags::POLLIN));
        match poll(&mut polled, PollTimeout::try_from(limit).unwrap_or(PollTimeout::MAX)) {
            Ok(0) | Err(Errno::EINTR) => return Ok(None),
            outcome => outcome?,
        };
        self.shown.clear();
        if polled[1].any() == Some(true) {
            let is_resize = self.signals.read_signal()?.is_none_or(|found| found.ssi_signo == Signal::SIGWINCH as u32);
            return Ok(Some(if is_resize { Event::Other } else { Event::Quit }));
        }
        let mut keys = [0; 64];
        let count = nix::unistd::read(&stdin, &mut keys).unwrap_or(0);
        if keys[..count].contains(&CONTROL_Z) {
            give_back();
            raise(Signal::SIGTSTP)?;
            take_over()?;
        }
        let quits = count == 0 || keys[..count].iter().any(|key| matches!(*key, b'q' | b'Q' | CONTROL_C | CONTROL_D));
        Ok(Some(if quits { Event::Quit } else { Event::Other }))
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        give_back();
    }
}
