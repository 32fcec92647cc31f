use std::os::unix::fs::symlink;

use super::*;

fn written(path: &Path, text: &str) -> Stamp {
    fs::write(path, text).unwrap();
    Stamp::of(&fs::metadata(path).unwrap())
}

#[test]
fn only_the_file_that_was_read_is_erased() {
    let folder = tempfile::tempdir().unwrap();
    let [path, other, twin] = ["1.txt", "other", "twin"].map(|name| folder.path().join(name));
    let stamp = written(&path, "0110");
    written(&other, "precious");

    fs::remove_file(&path).unwrap();
    symlink(&other, &path).unwrap();
    erase(&path, stamp).unwrap();
    assert!(os::shred(&path).is_err());
    assert_eq!(fs::read(&path).unwrap(), b"precious");

    fs::rename(&other, &path).unwrap();
    erase(&path, stamp).unwrap();
    assert_eq!(fs::read(&path).unwrap(), b"precious");

    fs::hard_link(&path, &twin).unwrap();
    erase(&path, written(&path, "0110")).unwrap();
    assert_eq!((path.exists(), fs::read(&twin).unwrap()), (false, vec![0; 4]));
}

#[test]
fn a_token_says_nothing_of_a_files_size() {
    let file = tempfile::tempfile().unwrap();
    let tokens = [4, 5].map(|len| {
        file.set_len(len).unwrap();
        file.set_modified(std::time::UNIX_EPOCH).unwrap();
        token_of(&file.metadata().unwrap())
    });
    assert_eq!(tokens[0], tokens[1]);
}

#[test]
fn setting_aside_replaces_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("9.txt");
    let names = ["9.txt.rejected", "9.txt.2.rejected", "9.txt.3.rejected"];
    names.iter().for_each(|name| set_aside(&path, written(&path, name)).unwrap());
    assert_eq!(names.map(|name| fs::read_to_string(folder.path().join(name)).unwrap()), names);
    assert!(!path.exists());
}
