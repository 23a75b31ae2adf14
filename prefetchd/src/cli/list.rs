//! `prefetchd list`.

use super::place::Place;
use super::socket::wrong_answer;
use super::style::{self, bold, print_json, shortened};
use crate::control::{Request, Response};

/// Of the columns before the command.
const FIGURES_WIDTH: usize = 50;

/// List the commands that have a profile, in the daemon or in an image
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  sudo prefetchd list
  sudo prefetchd list --root /mnt/image")]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    place: Place,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let Response::Listed(listings) = args.place.ask(Request::List)? else {
        return Err(wrong_answer());
    };
    if args.json {
        return print_json(&listings);
    }
    if listings.is_empty() {
        println!("Nothing has been learned yet.");
        return Ok(());
    }
    println!("{}", bold("USER       LAUNCHES    PLANNED EXACT WORKING SET  COMMAND"));
    let width = style::columns().saturating_sub(FIGURES_WIDTH);
    for listing in listings {
        let words: Vec<_> = [&listing.program].into_iter().chain(&listing.subject).collect();
        let command: Vec<_> = words.iter().map(|it| shortened(it, width / words.len())).collect();
        println!(
            "{:<10} {:>8} {:>10} {:<5} {:>11}  {}",
            args.place.user_name(listing.user),
            listing.launches,
            listing.planned_bytes,
            if listing.exact { "yes" } else { "no" },
            listing.working_set_bytes,
            command.join(" ")
        );
    }
    Ok(())
}
