//! `prefetchd top`.

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::terminal::{self, Clear, ClearType};
use crossterm::{cursor, execute, queue};
use serde::Serialize;

use super::launch_table::launch_table;
use super::socket::{Socket, wrong_answer};
use super::status;
use super::style::print_json;
use crate::control::{Launch, Request, Response, Status};
use crate::types::Bytes;

const REFRESH: Duration = Duration::from_millis(500);

/// Watch launches and their prefetches, live
///
/// Press q to quit, and p to show only the launches for which something was read. If the output is
/// not a terminal, it prints once.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  sudo prefetchd top
  sudo prefetchd top --json | jq '.launches[0]'")]
pub struct Args {
    /// Print JSON, once
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    socket: Socket,
}

#[derive(Serialize)]
struct View {
    status: Status,
    launches: Vec<Launch>,
}

impl View {
    fn ask(socket: &Socket) -> anyhow::Result<Self> {
        let Response::Launches(launches) = socket.ask(&Request::Launches)? else {
            return Err(wrong_answer());
        };
        Ok(Self { status: status::ask(socket)?, launches })
    }

    fn text(&self) -> String {
        format!("{}\n{}", status::summary(&self.status), launch_table(&self.launches))
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let mut view = View::ask(&args.socket)?;
    if args.json {
        return print_json(&view);
    }
    if !io::stdout().is_terminal() {
        println!("{}", view.text());
        return Ok(());
    }
    let screen = Screen::enter()?;
    let mut only_prefetched = false;
    loop {
        view.launches.retain(|launch| !only_prefetched || launch.prefetched_bytes > Bytes::ZERO);
        let keys = if only_prefetched { "p: all launches" } else { "p: only prefetched launches" };
        screen.draw(&view.text(), &format!("q: quit   {keys}"))?;
        if event::poll(REFRESH)?
            && let Event::Key(key) = event::read()?
        {
            match key.code {
                KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
                KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => return Ok(()),
                KeyCode::Char('p') => only_prefetched = !only_prefetched,
                _ => {}
            }
        }
        view = View::ask(&args.socket)?;
    }
}

/// The whole terminal, until it is dropped.
struct Screen;

impl Screen {
    fn enter() -> io::Result<Self> {
        terminal::enable_raw_mode()?;
        let screen = Self;
        // Without wrapping, the terminal cuts long lines, and it knows each character's width.
        execute!(
            io::stdout(),
            terminal::EnterAlternateScreen,
            terminal::DisableLineWrap,
            cursor::Hide
        )?;
        Ok(screen)
    }

    fn draw(&self, text: &str, footer: &str) -> io::Result<()> {
        let last_row = terminal::size()?.1.saturating_sub(1);
        let mut frame = Vec::new();
        let mut lines = text.lines();
        for row in 0..=last_row {
            let line = if row == last_row { footer } else { lines.next().unwrap_or_default() };
            queue!(frame, cursor::MoveTo(0, row), Clear(ClearType::CurrentLine))?;
            frame.extend_from_slice(line.as_bytes());
        }
        io::stdout().write_all(&frame)?;
        io::stdout().flush()
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = execute!(
            io::stdout(),
            cursor::Show,
            terminal::EnableLineWrap,
            terminal::LeaveAlternateScreen
        );
        let _ = terminal::disable_raw_mode();
    }
}
