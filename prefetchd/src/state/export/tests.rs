use super::*;
use crate::config::Config;
use crate::predict::Predictor;
use crate::testing::{plans, taught};
use crate::types::Timestamp;

const VERSION_1: &str = include_str!("../fixtures/version-1.json");

fn import(predictor: &mut Predictor, json: &str, config: &str) -> Result<usize, String> {
    let filter = Filter::new(&toml::from_str(config).unwrap()).unwrap();
    let snapshot = Document::parse(json).and_then(|document| document.into_snapshot(&filter));
    let snapshot = snapshot.map_err(|error| format!("{error:#}"))?;
    let keys = snapshot.keys();
    predictor.learned_mut().merge(snapshot, Timestamp::default());
    Ok(predictor.learned().catalogue().commands().intersection(&keys).count())
}

fn fresh() -> Predictor {
    Predictor::new(&Config::default())
}

fn export_all(predictor: &Predictor) -> Document {
    Document::export(predictor.learned(), &predictor.learned().catalogue().search(|_| true))
}

#[test]
fn an_import_gives_the_plans_and_layouts_of_the_exporter() {
    for json in [VERSION_1, &serde_json::to_string(&export_all(&taught())).unwrap()] {
        let mut predictor = fresh();
        assert_eq!(import(&mut predictor, json, ""), Ok(2));
        assert_eq!(plans(&predictor), plans(&taught()));
    }
}

#[test]
fn exclusions_keep_files_programs_and_users_out() {
    for (config, profiles, absent) in [
        ("exclude.paths = ['/home']", 2, "/home/u/rc"),
        ("exclude.programs = ['python3']", 1, "/opt/report.py"),
        ("exclude.users = [0]", 0, "/usr/bin/editor"),
    ] {
        let mut predictor = fresh();
        assert_eq!(import(&mut predictor, VERSION_1, config), Ok(profiles));
        assert_eq!(predictor.learned().name(FileName::host(absent.as_bytes()).id()), None);
    }
}

#[test]
fn dropping_a_directory_leaves_no_word_of_it() {
    let mut document = export_all(&taught());
    document.retain_paths(|path| !path.starts_with(b"/home/"));
    let json = serde_json::to_string(&document).unwrap();
    assert!(json.contains("/usr/bin/editor") && !json.contains("/home"));
}

#[test]
fn a_well_learned_profile_outranks_any_import() {
    let mut predictor = taught();
    let boastful = VERSION_1.replace("\"launches\":3", "\"launches\":999").replace("/home/u", "/x");
    assert!(boastful.contains(":999"));
    import(&mut predictor, &boastful, "").unwrap();
    assert_eq!(plans(&predictor), plans(&taught()));
}

#[test]
fn a_bad_document_is_refused_whole_and_told_why() {
    let long = "/x".repeat(name::MAX_PATH_BYTES);
    for (from, to, why) in [
        ("\"version\":1,\"profiles\"", "\"version\":2,\"other\"", "upgrade prefetchd"),
        ("prefetchd-profiles", "recipes", "not a file from"),
        ("/opt/report.py", "/opt/../etc/shadow", "not a plain absolute path"),
        ("/opt/report.py", "//etc/shadow", "not a plain absolute path"),
        ("/opt/report.py", "\\u001b[2Jreport.py", "\\x1b[2Jreport.py is not"),
        ("/opt/report.py", &long, "longer than"),
        ("\"/opt/report.py\"", "\"/opt/report.py\",\"root_length\":99", "root_length"),
        ("[[100,108]]", "[[0,4000000000]]", "metadata is larger"),
    ] {
        let mut predictor = fresh();
        let error = import(&mut predictor, &VERSION_1.replace(from, to), "").unwrap_err();
        assert!(error.contains(why), "{error}");
        assert_eq!(predictor.learned().files().len(), 0);
    }
}
