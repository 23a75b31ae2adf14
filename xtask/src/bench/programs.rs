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
}

use Program::*;

/// The programs that the targets are set for. The build is reported beside them.
pub const FIVE: [Program; 5] = [Python, Javac, Gxx, Chromium, Writer];
pub const ALL: [Program; 6] = [Python, Javac, Gxx, Chromium, Writer, Make];

pub const PACKAGES: [&str; 8] = [
    "python3-pandas",
    "python3-scipy",
    "default-jdk-headless",
    "g++",
    "make",
    "chromium",
    "libreoffice-writer",
    "fonts-dejavu-core",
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
    pub fn argv(self) -> &'static [&'static str] {
        match self {
            Python => &["/usr/bin/python3", "-c", "import pandas, scipy.stats"],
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
        }
    }
}
