//! The manual pages, made from the command line's own help and from the commented default
//! configuration, so that they cannot drift from either.

use std::fs;
use std::path::Path;

use anyhow::Context;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, bold, roman};

use super::run::DEFAULT_STATE_DIR;
use super::socket::DEFAULT_SOCKET;
use crate::config::SHIPPED_FILE;

const SOURCE: &str = concat!("prefetchd ", env!("CARGO_PKG_VERSION"));

pub fn write(cli: clap::Command, directory: &Path) -> anyhow::Result<()> {
    let pages = [("prefetchd.8", command_page(cli)?), ("prefetchd.toml.5", configuration_page())];
    pages.into_iter().try_for_each(|(name, page)| {
        fs::create_dir_all(directory)
            .and_then(|()| fs::write(directory.join(name), page))
            .with_context(|| format!("cannot write {name} into {}", directory.display()))
    })
}

fn command_page(cli: clap::Command) -> anyhow::Result<String> {
    let mut cli = cli.disable_help_subcommand(true);
    cli.build();
    let epilogue = cli.get_after_help().map(ToString::to_string).unwrap_or_default();
    let mut head = title("prefetchd", "8", "make cold programs start like warm ones");
    head.control("SH", ["SYNOPSIS"]).text([bold("prefetchd"), roman(" COMMAND [OPTIONS]")]);
    head.control("SH", ["DESCRIPTION"]);
    let about = cli.get_long_about().unwrap_or_default().to_string();
    paragraphs(&mut head, about.split_once("\n\n").unwrap_or_default().1);
    head.control("SH", ["COMMANDS"]);
    let mut page = head.render();
    for command in cli.get_subcommands_mut().filter(|command| !command.is_hide_set()) {
        page += &command_section(command)?;
    }

    let mut tail = Roff::new();
    for (heading, part) in ["EXAMPLES", "EXIT STATUS"].into_iter().zip(epilogue.split("\n\n")) {
        tail.control("SH", [heading]);
        verbatim(&mut tail, part.lines().skip(1));
    }
    tail.control("SH", ["ENVIRONMENT"]);
    entry(&mut tail, "PREFETCHD_LOG", "The log level: error, warn, info (the default) or debug.");
    entry(&mut tail, "NO_COLOR", "Turns off colour and bold type.");
    tail.control("SH", ["FILES"]);
    entry(&mut tail, "/etc/prefetchd/prefetchd.toml", "The optional configuration, with conf.d.");
    entry(&mut tail, DEFAULT_STATE_DIR, "What was learned. Private to root.");
    entry(&mut tail, DEFAULT_SOCKET, "The control socket.");
    tail.control("SH", ["SEE ALSO"]).text([bold("prefetchd.toml"), roman("(5)")]);
    Ok(page + &tail.to_roff())
}

fn command_section(command: &mut clap::Command) -> anyhow::Result<String> {
    let mut head = Roff::new();
    let usage = command.render_usage().to_string();
    head.control("SS", [usage.trim_start_matches("Usage: ")]);
    let about = command.get_long_about().or(command.get_about()).unwrap_or_default();
    paragraphs(&mut head, &about.to_string());

    let mut options = Vec::new();
    let without_help = command.clone().mut_arg("help", |help| help.hide(true));
    Man::new(without_help).render_options_section(&mut options)?;
    let options = String::from_utf8(options)?;
    let options = options.split_once(".SH OPTIONS\n").unwrap_or_default().1;

    let mut tail = Roff::new();
    if let Some(examples) = command.get_after_help() {
        verbatim(tail.control("PP", []), examples.to_string().lines());
    }
    Ok(head.to_roff() + options + &tail.to_roff())
}

/// The file is paragraphs of comments. One may start with a `[table]` or end with a `#key = default`.
fn configuration_page() -> String {
    let mut page = title("prefetchd.toml", "5", "the configuration of prefetchd");
    page.control("SH", ["SYNOPSIS"]);
    verbatim(&mut page, ["/etc/prefetchd/prefetchd.toml", "/etc/prefetchd/conf.d/*.toml"]);
    page.control("SH", ["DESCRIPTION"]);
    for paragraph in SHIPPED_FILE.split("\n\n") {
        let (comments, code): (Vec<_>, Vec<_>) =
            paragraph.lines().partition(|line| *line == "#" || line.starts_with("# "));
        let prose: Vec<_> = comments.iter().map(|line| line[1..].trim()).collect();
        let prose = prose.join("\n");
        match code.first() {
            Some(&table) if table.starts_with('[') => {
                paragraphs(page.control("SH", [table]), &prose)
            }
            Some(setting) => entry(&mut page, setting.trim_start_matches('#'), &prose),
            None => paragraphs(&mut page, &prose),
        }
    }
    page.control("SH", ["SEE ALSO"]).text([bold("prefetchd"), roman("(8)")]);
    page.render()
}

fn title(name: &str, section: &str, purpose: &str) -> Roff {
    let mut page = Roff::new();
    page.control("TH", [name.to_uppercase().as_str(), section, "\"\"", SOURCE]);
    page.control("SH", ["NAME"]).text([roman(format!("{name} - {purpose}"))]);
    page
}

fn paragraphs(page: &mut Roff, text: &str) {
    for paragraph in text.split("\n\n") {
        page.control("PP", []).text([roman(paragraph)]);
    }
}

fn entry(page: &mut Roff, term: &str, meaning: &str) {
    page.control("TP", []).text([bold(term)]).text([roman(meaning)]);
}

fn verbatim<'a>(page: &mut Roff, lines: impl IntoIterator<Item = &'a str>) {
    page.control("nf", []);
    for line in lines {
        page.text([roman(line)]);
    }
    page.control("fi", []);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cli::Cli;
    use crate::config::Config;
    use clap::CommandFactory;

    fn plain(roff: &str) -> String {
        roff.replace("\\-", "-").replace("\\fB", "").replace("\\fR", "")
    }

    #[test]
    fn the_manual_gives_every_setting_with_its_real_default() {
        let page = plain(&configuration_page());
        let defaults = toml::to_string(&Config::default()).unwrap();
        for line in defaults.lines().filter(|line| !line.is_empty()) {
            assert!(page.contains(&format!("{line}\n")), "prefetchd.toml(5) lacks `{line}`");
        }
    }

    #[test]
    fn the_manual_gives_every_command_and_option() {
        let page = plain(&command_page(Cli::command()).unwrap());
        for command in Cli::command().get_subcommands().filter(|command| !command.is_hide_set()) {
            let heading = format!("\"prefetchd {}", command.get_name());
            let section = page.split(".SS ").find(|section| section.starts_with(&heading)).unwrap();
            let options = command.get_arguments().filter(|option| !option.is_hide_set());
            for option in options.filter_map(clap::Arg::get_long) {
                assert!(section.contains(&format!("--{option}")), "{heading} lacks --{option}");
            }
        }
    }
}
