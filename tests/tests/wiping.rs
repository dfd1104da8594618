//! No copy of a decryption or of the sparse secret outlives its owner. The test searches the process's own heap, as Linux shows it.

#![cfg(target_os = "linux")]

use std::fs::File;
use std::ops::ControlFlow;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::sync::Mutex;

use vulkhe::tenseal::Vector;
use vulkhe::{Bootstrapping, Compression, Format, Plaintext, Progress, SecretKey, Security};
use vulkhe_host_ref::Ring;
use vulkhe_tests::fixture::{Session, toy};
use zeroize::Zeroizing;

const PAGE: usize = 4096;
/// A search copies pages, which another search would find.
static ALONE: Mutex<()> = Mutex::new(());

/// Shows `visit` each page of all writable memory but the stacks.
fn search_heap(page: &mut [u8; PAGE], mut visit: impl FnMut(&[[u8; 8]])) {
    let (memory, maps) =
        (File::open("/proc/self/mem").unwrap(), std::fs::read_to_string("/proc/self/maps").unwrap());
    let (stack, own) = ((&raw const memory).addr() as u64, page.as_ptr().addr() as u64);
    let regions = maps.lines().filter(|line| line.contains(" rw-p ") && !line.contains('/')).map(|line| {
        let [start, end] =
            [0, 1].map(|n| u64::from_str_radix(line.split(['-', ' ']).nth(n).unwrap(), 16).unwrap());
        start..end
    });
    for start in regions.filter(|region| !region.contains(&stack)).flat_map(|region| region.step_by(PAGE)) {
        if start.abs_diff(own) >= PAGE as u64 && memory.read_exact_at(page, start).is_ok() {
            visit(page.as_chunks().0);
        }
    }
    page.fill(0);
}

/// Whether the heap holds these words in a row, each with its bits flipped.
fn heap_holds(flipped: [u64; 2], page: &mut [u8; PAGE]) -> bool {
    let mut found = false;
    search_heap(page, |words| {
        let words = words.iter().map(|&word| !u64::from_ne_bytes(word));
        found |= words.clone().zip(words.skip(1)).any(|pair| pair == flipped.into());
    });
    found
}

/// The terms of a polynomial on the heap with this many of ±1 among zeros, as places and signs. The allocator
/// overwrites the first words of one that is freed.
fn sparse_polynomial(degree: usize, weight: usize, page: &mut [u8; PAGE]) -> Option<Vec<(usize, bool)>> {
    let (mut terms, mut length, mut found) = (Vec::new(), 0usize, None);
    search_heap(page, |words| {
        for word in words.iter().map(|&word| i64::from_ne_bytes(word)) {
            match word {
                0 => length += 1,
                1 | -1 => {
                    terms.push((length, word < 0));
                    length += 1;
                }
                _ => {
                    let is_mixed = terms.iter().any(|term| term.1) && terms.iter().any(|term| !term.1);
                    if is_mixed
                        && (weight - 4..=weight).contains(&terms.len())
                        && length.abs_diff(degree) <= 4
                    {
                        found = Some(terms.clone());
                    }
                    (terms, length) = (Vec::new(), 0);
                }
            }
        }
    });
    found
}

#[test]
fn the_sparse_secret_is_wiped_once_the_keys_are_made() {
    let _alone = ALONE.lock();
    let parameters = Bootstrapping::small(1.0).degree(256).security(Security::None).parameters().unwrap();
    let (secret, page) = (SecretKey::generate(&parameters).unwrap(), &mut [0; PAGE]);
    let (ring, mut marks) = (Ring::new(256, parameters.primes()).unwrap(), Vec::new());
    let watch = |progress: Progress| {
        if progress.done > 0 && marks.is_empty() {
            let terms =
                sparse_polynomial(256, 32, page).expect("the search cannot find even the live secret");
            let mut coefficients = Zeroizing::new(vec![0; 256]);
            terms.iter().for_each(|&(place, negative)| coefficients[place] = if negative { -1 } else { 1 });
            for prime in ring.primes() {
                let mut row = Zeroizing::new(vec![0; 256]);
                prime.set_signed(&mut row, &coefficients).and_then(|()| prime.forward(&mut row)).unwrap();
                marks.push([!row[100], !row[101]]);
            }
            assert!(heap_holds(marks[0], page), "the search cannot find even its live transform");
        }
        ControlFlow::Continue(())
    };
    let _keys = secret.bootstrap_keys_with_progress(watch).unwrap();
    assert!(sparse_polynomial(256, 32, page).is_none());
    assert!(marks.len() > 10 && !marks.into_iter().any(|flipped| heap_holds(flipped, page)));
}

#[test]
fn copies_of_decryptions_are_wiped_and_their_files_are_private() {
    let _alone = ALONE.lock();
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
