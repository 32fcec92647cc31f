use std::path::PathBuf;

use tempfile::{TempDir, tempdir};

use super::*;

pub(super) fn put(dir: &TempDir, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
    let path = dir.path().join(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(&path, content).unwrap();
    path
}

fn pair(alice: &Path, bob: &Path) -> Result<(FileData, FileData), InputError> {
    read_pair(alice, bob, Default::default(), &mut |_, _| ())
}

/// A folder in which each epoch holds bits that depend on its number alone.
fn epochs(dir: &TempDir, name: &str, numbers: &[u32]) -> PathBuf {
    for &epoch in numbers {
        put(dir, &format!("{name}/{epoch:08x}"), epoch_file(epoch, &epoch_bits(epoch)));
    }
    dir.path().join(name)
}

fn epoch_bits(epoch: u32) -> Vec<bool> {
    random_bits(epoch as usize * 7, epoch.into())
}

#[test]
fn each_side_is_detected_by_itself_and_progress_covers_both() {
    let dir = tempdir().unwrap();
    let bits = random_bits(80_000, 1);
    let alice = put(&dir, "clé d'Alice.txt", digits(&bits, " ") + "\n");
    let bob = put(&dir, "bob.bin", write(Format::Packed, &bits).0);
    let mut reports = Vec::new();
    let read =
        read_pair(&alice, &bob, Default::default(), &mut |done, total| reports.push((done, total)));
    let (ours, theirs) = read.unwrap();
    assert_holds(&ours, Format::Text, &bits);
    assert_holds(&theirs, Format::Packed, &bits);
    assert!(reports.is_sorted() && reports.len() > 2);
    assert_eq!(reports.last(), Some(&(170_000, 170_000)));
}

#[test]
fn one_file_is_noticed_as_both_sides_however_it_is_reached() {
    let dir = tempdir().unwrap();
    let file = put(&dir, "in/alice.txt", "0110");
    let [hard, soft, pipe] = ["hard", "soft", "pipe"].map(|name| dir.path().join(name));
    fs::hard_link(&file, &hard).unwrap();
    std::os::unix::fs::symlink(&file, &soft).unwrap();
    for other in [&file, &hard, &soft, &dir.path().join("in/../in/./alice.txt")] {
        assert!(
            pair(&file, other).unwrap().1.warnings()[0].contains("both sides are this one file")
        );
    }
    let folder = epochs(&dir, "epochs", &[1, 2]);
    assert!(pair(&folder, &folder.join(".")).unwrap().1.warnings()[0].contains("this one file"));
    rustix::fs::mkfifoat(rustix::fs::CWD, &pipe, rustix::fs::Mode::RUSR).unwrap();
    assert_says(pair(&pipe, &pipe).unwrap_err(), &["this one pipe"]);
}

#[test]
fn an_empty_epoch_is_told_from_a_damaged_one() {
    let dir = tempdir().unwrap();
    let is_empty = |content: &[u8]| {
        let refusal = read(&put(&dir, "00000007", content), &named(None), &mut |_, _| ());
        refusal.unwrap_err().is_empty_epoch()
    };
    assert!(is_empty(&epoch_file(7, &[])));
    assert!(!is_empty(b"") && !is_empty(&epoch_file(7, &[true])[..16]));
}

#[test]
fn unequal_lengths_name_both_files() {
    let dir = tempdir().unwrap();
    let alice = put(&dir, "alice.txt", "0110100110");
    let refusal = pair(&alice, &put(&dir, "bob.txt", "011")).unwrap_err();
    assert_says(refusal, &["alice.txt: has 10 bits", "bob.txt has 3"]);
    let refusal = pair(&alice, &put(&dir, "bob.bin", [0x69, 0x80])).unwrap_err();
    assert_says(refusal, &["bob.bin has 16 (read as packed)", "padded to whole bytes"]);
}

#[test]
fn missing_empty_and_oversized_inputs_are_refused() {
    let dir = tempdir().unwrap();
    let refusal = |path: &Path, format| read(path, &named(format), &mut |_, _| ()).unwrap_err();
    assert_says(refusal(&dir.path().join("absent"), None), &["absent: cannot be read"]);
    for format in Format::ALL.map(Some).into_iter().chain([None]) {
        assert_says(refusal(&put(&dir, "empty.bin", ""), format), &["empty.bin: holds no bits"]);
        assert_says(refusal(dir.path(), format), &["is a folder"]);
    }
    assert_says(refusal(&put(&dir, "a.txt", "# none\nbit\n"), None), &["holds no bits"]);

    let large = put(&dir, "large.bin", [0xa5; 100]);
    fs::File::options().write(true).open(&large).unwrap().set_len((1 << 27) + 1).unwrap();
    let mut bytes_read = 0;
    let refusal = read(&large, &named(None), &mut |done, _| bytes_read = done).unwrap_err();
    assert_says(refusal, &["more than the 1073741824 bits"]);
    assert_eq!(bytes_read, stream::CHUNK as u64);
}

#[test]
fn folders_pair_by_epoch() {
    let dir = tempdir().unwrap();
    let alice = epochs(&dir, "alice", &[0x1a, 0, 9, 0x10, 3]);
    let bob = epochs(&dir, "bob", &[0, 9, 0x10, 0x1a, 0x20]);
    put(&dir, "bob/notes.txt", "");
    let (ours, theirs) = pair(&alice, &bob).unwrap();
    let common = [9, 0x10, 0x1a].map(epoch_bits).concat();
    assert_holds(&ours, Format::Qcrypto, &common);
    assert_holds(&theirs, Format::Qcrypto, &common);
    assert_says(ours.warnings().concat(), &["(00000003) was left out, since the other side lacks"]);
    assert_says(ours.warnings().concat(), &["gap in the epochs, between 00000000 and 00000009"]);
    assert_says(
        theirs.warnings().concat(),
        &["(\"notes.txt\") was left out", "(00000020) was left out"],
    );
    let fates = ["used", "used", "used", "used", "unpaired", "other-file"];
    assert_eq!(counts(&theirs.account, "files"), planted(fates));
    assert_eq!(voiding(&theirs.findings), ["gap"]);
    let alone = read(&alice, &named(None), &mut |_, _| ()).unwrap();
    assert_holds(&alone, Format::Qcrypto, &[epoch_bits(3), common].concat());
}

#[test]
fn epochs_and_keys_that_do_not_line_up_are_refused() {
    let dir = tempdir().unwrap();
    let alice = epochs(&dir, "alice", &[1, 2]);
    assert_says(pair(&alice, &epochs(&dir, "bob", &[3])).unwrap_err(), &["no epoch in common"]);

    // The totals agree, and only the epochs' own lengths show the shift.
    put(&dir, "bob/00000001", epoch_file(1, &epoch_bits(2)));
    put(&dir, "bob/00000002", epoch_file(2, &epoch_bits(1)));
    let bob = dir.path().join("bob");
    assert_says(pair(&alice, &bob).unwrap_err(), &["epoch 0x00000001 of 7 bits", "of 14 bits"]);
    put(&dir, "bob/00000001", epoch_file(5, &epoch_bits(1)));
    assert_says(pair(&alice, &bob).unwrap_err(), &["00000001: the header is that of epoch"]);

    let key = |name, id| put(&dir, name, ait_record(id, 2, 0, &epoch_bits(8)));
    assert_says(pair(&key("a", 1), &key("b", 2)).unwrap_err(), &["has key 0x00000002"]);
    let [a, b] = ["a", "b"].map(|name| {
        put(&dir, name, [1, 3].map(|id| ait_record(id, 2, 0, &epoch_bits(8))).concat())
    });
    assert_says(pair(&a, &b).unwrap().0.warnings().concat(), &["gap in the key IDs"]);
}

#[cfg(unix)]
#[test]
fn one_writer_may_feed_two_named_pipes_in_either_order() {
    let dir = tempdir().unwrap();
    let bits = random_bits(200_000, 2);
    let [alice, bob] = ["alice", "bob"].map(|name| dir.path().join(name));
    let made = std::process::Command::new("mkfifo").args([&alice, &bob]).status().unwrap();
    assert!(made.success());
    for order in [[&alice, &bob], [&bob, &alice]] {
        thread::scope(|scope| {
            scope.spawn(|| order.map(|pipe| fs::write(pipe, digits(&bits, "\n")).unwrap()));
            let read =
                read_pair(&alice, &bob, Default::default(), &mut |_, total| assert_eq!(total, 0));
            let (ours, theirs) = read.unwrap();
            assert_holds(&ours, Format::Text, &bits);
            assert_holds(&theirs, Format::Text, &bits);
        });
    }
}
