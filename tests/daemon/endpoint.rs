//! Metrics and health over HTTP.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::Command;

use crate::lab::*;

fn listening_on(address: SocketAddr) -> String {
    format!("[metrics]\nlisten = \"{address}\"\n")
}

/// Holds a port of its own.
fn listener() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

/// The status code and the body.
fn get(address: SocketAddr, path: &str) -> (u16, String) {
    let (mut stream, mut response) = (TcpStream::connect(address).unwrap(), String::new());
    stream.write_all(format!("GET {path} HTTP/1.1\r\nHost: test\r\n\r\n").as_bytes()).unwrap();
    stream.read_to_string(&mut response).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    (head.split(' ').nth(1).unwrap().parse().unwrap(), body.to_owned())
}

#[test]
fn metrics_and_health_are_served_beside_a_client_that_says_nothing() {
    let lab = Lab::new();
    let (address, profiles) = (listener().1, lab.directory("profiles"));
    let settings = format!("{}[import]\ndirectories = [{profiles:?}]\n", listening_on(address));
    let _daemon = Daemon::start(&lab, &settings);
    lab.subject("app").run(Orders::default());
    let mut silent = TcpStream::connect(address).unwrap();
    let (code, metrics) = get(address, "/metrics");
    assert!(code == 200 && metrics.contains("\nprefetchd_launches_total 1\n"), "{metrics}");
    fs::write(lab.path("scraped"), metrics).unwrap();
    let scraped = File::open(lab.path("scraped")).unwrap();
    run(Command::new("promtool").args(["check", "metrics"]).stdin(scraped));
    assert_eq!([get(address, "/healthz").0, get(address, "/export").0], [200, 404]);

    fs::write(profiles.join("secret.json"), "{").unwrap();
    eventually("the health is bad", || get(address, "/healthz").0 == 503);
    assert!(!get(address, "/healthz").1.contains("secret"));
    assert_eq!(silent.read(&mut [0]).unwrap(), 0);
}

#[test]
fn a_reload_moves_the_endpoint_and_an_address_in_use_is_a_problem_but_no_end() {
    let lab = Lab::new();
    let ((_holder, taken), free) = (listener(), listener().1);
    let daemon = Daemon::start(&lab, &listening_on(taken));
    eventually("it says so", || {
        daemon.status()["problems"].to_string().contains("cannot be served")
    });
    daemon.reload(&listening_on(free));
    eventually("it listens", || TcpStream::connect(free).is_ok());
    assert_eq!(get(free, "/healthz"), (200, "good\n".to_owned()));
    daemon.reload("");
    eventually("it has stopped listening", || TcpStream::connect(free).is_err());
}
