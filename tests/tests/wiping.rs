//! No copy of a decryption outlives its owner. The test searches the process's own heap, as Linux shows it.

#![cfg(target_os = "linux")]

use std::fs::File;
use std::os::unix::fs::{FileExt, PermissionsExt};

use vulkhe::tenseal::Vector;
use vulkhe::{Compression, Format, Plaintext};
use vulkhe_tests::fixture::{Session, toy};

const PAGE: usize = 4096;

/// Whether any writable memory but the stacks holds these words in a row, each with its bits flipped.
fn heap_holds(flipped: [u64; 2], page: &mut [u8; PAGE]) -> bool {
    let (memory, maps) =
        (File::open("/proc/self/mem").unwrap(), std::fs::read_to_string("/proc/self/maps").unwrap());
    let (stack, own) = ((&raw const flipped).addr() as u64, page.as_ptr().addr() as u64);
    let regions = maps.lines().filter(|line| line.contains(" rw-p ") && !line.contains('/')).map(|line| {
        let [start, end] =
            [0, 1].map(|n| u64::from_str_radix(line.split(['-', ' ']).nth(n).unwrap(), 16).unwrap());
        start..end
    });
    let mut found = false;
    for start in regions.filter(|region| !region.contains(&stack)).flat_map(|region| region.step_by(PAGE)) {
        if start.abs_diff(own) >= PAGE as u64 && memory.read_exact_at(page, start).is_ok() {
            let words = page.as_chunks().0.iter().map(|&word| !u64::from_ne_bytes(word));
            found |= words.clone().zip(words.skip(1)).any(|pair| pair == flipped.into());
        }
    }
    page.fill(0);
    found
}

#[test]
fn copies_of_decryptions_are_wiped_and_their_files_are_private() {
    let parameters = toy(1024, &[60, 40, 60]).build().unwrap();
    let (session, page) = (Session::new(&parameters, &vulkhe::Options::new(), &[]).unwrap(), &mut [0; PAGE]);
    let decrypt = || session.secret.decrypt(&session.encrypt(&[1.5; 512], 1e9)).unwrap();
    let mark = |plain: &Plaintext| [100, 101].map(|at| !plain.residues()[at]);

    let plain = decrypt();
    let flipped = mark(&plain);
    assert!(heap_holds(flipped, page), "the search cannot find even a live copy");
    let batch = session.evaluator.upload_batch(&[plain.clone(), plain.clone()]).unwrap();
    let copies = (plain.mod_switch_to(0).unwrap(), session.evaluator.select(&batch, 0..1).unwrap());
    drop((plain, batch, copies));
    assert!(!heap_holds(flipped, page));

    let vector =
        Vector::encrypt(&parameters, &[1.5; 1200], 1e9, |plain| session.secret.encrypt(plain)).unwrap();
    let mut values = vector.decrypt(&session.secret).unwrap();
    let marks = [100, 1100].map(|at| [at, at + 1].map(|at| !values[at].to_bits()));
    values.fill(0.0);
    std::hint::black_box(&values);
    assert!(!marks.into_iter().any(|flipped| heap_holds(flipped, page)));

    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("decryption");
    decrypt().mod_switch_to(0).unwrap().save(&path, Format::new().compression(Compression::Zstd)).unwrap();
    assert_eq!(std::fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(std::fs::read(&path).unwrap()[5], Compression::None as u8);
}
