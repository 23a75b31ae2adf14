//! What is launched.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum Program {
    Python,
    Javac,
    #[value(name = "g++")]
    Gxx,
    Chromium,
    Writer,
    /// A build of Lua.
    Make,
    /// `git status` in the kernel's tree.
    Git,
    /// python, with its packages in an xz squashfs.
    Snap,
    /// Until its first window.
    Firefox,
    /// Until its first window.
    WriterWindow,
}

use Program::*;

/// The programs that the targets are set for. The build is reported beside them.
pub const FIVE: [Program; 5] = [Python, Javac, Gxx, Chromium, Writer];
pub const FIVE_AND_BUILD: [Program; 6] = [Python, Javac, Gxx, Chromium, Writer, Make];
pub const WINDOWED: [Program; 2] = [Firefox, WriterWindow];
pub const ALL: [Program; 10] =
    [Python, Javac, Gxx, Chromium, Writer, Make, Git, Snap, Firefox, WriterWindow];

pub const IMPORTS: &str = "import pandas, scipy.stats";

pub const PACKAGES: [&str; 10] = [
    "python3-pandas",
    "python3-scipy",
    "default-jdk-headless",
    "g++",
    "make",
    "chromium",
    "libreoffice-writer",
    "fonts-dejavu-core",
    "firefox-esr",
    "git",
];

/// Files under /srv in the image.
pub const INPUTS: [(&str, &str); 3] = [
    ("Hello.java", "class Hello { public static void main(String[] arguments) {} }\n"),
    (
        "hello.cc",
        "#include <iostream>\n#include <map>\n#include <regex>\n#include <thread>\n\
         int main() { std::cout << \"hello\\n\"; }\n",
    ),
    ("letter.txt", "A short text, to be set as a page.\n"),
];

impl Program {
    pub fn has_window(self) -> bool {
        WINDOWED.contains(&self)
    }

    pub fn argv(self) -> &'static [&'static str] {
        match self {
            Python => &["/usr/bin/python3", "-c", IMPORTS],
            Javac => &["/usr/bin/javac", "-d", "/tmp", "/srv/Hello.java"],
            Gxx => &["/usr/bin/g++", "/srv/hello.cc"],
            // Chromium's sandbox refuses both root and a chroot.
            Chromium => {
                &["/usr/bin/chromium", "--headless", "--no-sandbox", "--dump-dom", "about:blank"]
            }
            Writer => &["/usr/bin/soffice", "--headless", "--convert-to", "pdf", "/srv/letter.txt"],
            Make => &[
                "/usr/bin/make",
                "-j2",
                "--file=/usr/src/lua/src/Makefile",
                "VPATH=/usr/src/lua/src",
                "SYSCFLAGS=-DLUA_USE_POSIX",
                "all",
            ],
            Git => &["/usr/bin/git", "-C", "/usr/src/linux", "status"],
            Snap => &["/usr/local/bin/analysis-snap"],
            Firefox => &["/usr/bin/firefox-esr", "about:blank"],
            WriterWindow => &["/usr/bin/soffice", "--nologo", "--norestore", "--writer"],
        }
    }
}
