//! The commands and row names that outside scripts rely on.

use std::path::Path;
use std::process::{Command, Output};

use serde_json::Value;

fn bench(cache: &Path, line: &str, variables: &[(&str, &str)]) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_vulkhe-bench"));
    command
        .args(line.split_whitespace())
        .current_dir(cache)
        .env("VULKHE_CACHE_DIR", cache)
        .envs(variables.iter().copied())
        .output()
        .unwrap()
}

fn rows_in(cache: &Path, line: &str) -> Vec<Value> {
    let output = bench(cache, &format!("{line} --json --samples 1 --milliseconds 0"), &[]);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

/// The rows' names, once each is seen to have a time and `fields`.
fn names(line: &str, fields: &[&str]) -> Vec<String> {
    let rows = rows_in(tempfile::tempdir().unwrap().path(), line);
    for row in &rows {
        assert!(
            row["median_us"].as_f64().unwrap() > 0.0 && fields.iter().all(|&field| row[field].is_number()),
            "{row}"
        );
    }
    rows.iter().map(|row| row["name"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn timing_commands_have_their_rows() {
    let routines = ["MulLin", "MulLinRS", "SqrLinRS", "MulLinRSModSwAdd", "Rotate"];
    let small = "--degree 64 --primes 60,40,40,60";
    assert_eq!(names("ntt --device cpu --degree 64 --batch 2", &["over_naive"]), ["naive", "best"]);
    assert_eq!(
        names(
            "ntt --device vulkan --degree 64 --batch 2 --variants best,naive,radix4+tuned",
            &["over_naive"]
        ),
        ["naive", "radix4+tuned", "best"]
    );
    assert_eq!(names(&format!("routines --device cpu --threads 1 {small}"), &["precision_bits"]), routines);
    assert_eq!(
        names(
            &format!("routines --device vulkan --tiles 2 --batch 2 --variants best {small}"),
            &["dispatches", "record_us", "ntt_share"]
        ),
        routines
    );
    assert_eq!(
        names(&format!("client --device cpu {small}"), &[])[..4],
        ["Encode", "Encrypt", "Decrypt", "Decode"]
    );
    let hybrid =
        names("hybrid --device cpu --degree 64 --data-primes 6 --digits 2 --rotations 3", &["speedup"]);
    assert_eq!(hybrid, ["MulLinRS/seal", "MulLinRS/hybrid", "Rotate3/separate", "Rotate3/hoisted"]);
    let fields = ["mean_bits", "worst_bits", "levels_left", "key_bytes", "setup_us"];
    assert_eq!(
        names("bootstrap --device vulkan --preset small --insecure-degree 64", &fields),
        ["Bootstrap", "BootstrapReal"]
    );
    let stream = names("stream --device vulkan --records 40 --insecure-degree 64", &[]);
    assert_eq!(stream, ["Plan", "Stream40", "Stream400"]);
    let matmul = names(
        "matmul --device vulkan --shape 2x3x2 --memory-budget 64MiB",
        &["precision_bits", "peak_device_bytes", "warm_driver_allocations"],
    );
    assert_eq!(matmul, ["baseline", "mad_mod", "tuned", "best"]);
}

#[test]
fn a_product_keeps_to_its_costs() {
    let line = "cost --json --no-targets --routines MulLinRS,MulLinRS/hybrid";
    let rows: Vec<Value> =
        serde_json::from_slice(&bench(tempfile::tempdir().unwrap().path(), line, &[]).stdout).unwrap();
    let costs = |row: &Value| {
        [&row["dispatches"], &row["row_ntts"], &row["bytes"]].map(|cost| cost.as_f64().unwrap() as u64)
    };
    let [[dispatches, ntts, bytes], [_, hybrid_ntts, hybrid_bytes]] = [costs(&rows[0]), costs(&rows[1])];
    assert_eq!([dispatches, ntts, bytes >> 20, hybrid_ntts, hybrid_bytes >> 20], [7, 90, 130, 186, 457]);
}

#[test]
fn a_program_is_counted_from_its_file() {
    let (folder, x) = (tempfile::tempdir().unwrap(), vulkhe_program::Array::input("x", &[3]));
    let builder = vulkhe_program::Program::builder(1e-2).insecure_degree(64).range(&x, 1, 2);
    builder
        .output(&x.matmul([0.5, -1.0, 2.0]).tanh())
        .compile()
        .unwrap()
        .save(folder.path().join("a.vkhp"))
        .unwrap();
    let output = bench(folder.path(), "cost --program a.vkhp --json --no-targets", &[]);
    let [row]: [Value; 1] = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!((&row["name"], &row["host_waits"]), (&"Program".into(), &1.into()));
    for field in ["dispatches", "bytes", "row_ntts", "peak_device_bytes", "uploaded_bytes"] {
        assert!(row[field].as_f64().unwrap() > 0.0, "{row}");
    }
}

#[test]
#[ignore = "slow; scripts/test --all runs it"]
fn a_bootstrap_and_a_bootstrapped_program_are_cross_checked_and_timed() {
    let rows = rows_in(tempfile::tempdir().unwrap().path(), "whole --device vulkan --insecure-degree 256");
    assert!(rows.len() == 2 && rows[1]["bootstraps"].as_u64().unwrap() > 0, "{rows:?}");
    assert!(rows.iter().all(|row| row["measured_ms"].is_number() && row["bytes"].is_number()), "{rows:?}");
    assert!(rows[1]["host_ms_recording"].is_number() && rows[1]["host_ms_replaying"].is_number(), "{rows:?}");
}

#[test]
fn the_roofline_is_drawn() {
    let folder = tempfile::tempdir().unwrap();
    let rows = rows_in(folder.path(), "roofline --device vulkan --degree 64 --batch 8 --variants naive");
    // The paper's own figure for the naive NTT is 1.5, and here twiddles add a trip through memory to its six.
    assert_eq!((&rows[2]["name"], &rows[2]["ops_per_byte"]), (&"naive".into(), &(9.0 / 7.0).into()));
    assert!(std::fs::read_to_string(folder.path().join("roofline.svg")).unwrap().contains("naive"));
}

#[test]
#[ignore = "slow; scripts/test --all runs it"]
fn the_plan_that_tune_saves_is_the_one_that_the_library_uses() {
    let folder = tempfile::tempdir().unwrap();
    let rows = rows_in(folder.path(), "tune --device 0 --degree 16 --primes 60,40,60 --batch 2 --plans 3");
    let devices: Vec<Value> =
        serde_json::from_slice(&bench(folder.path(), "devices --json", &[]).stdout).unwrap();
    assert!(rows.len() == 4 && rows[0]["single_us"].is_number());
    assert_eq!(devices[0]["plan"], rows[rows.len() - 1]["plan"]);
    assert!(
        std::fs::read_dir(folder.path()).unwrap().any(|file| file
            .unwrap()
            .file_name()
            .to_string_lossy()
            .starts_with("plan-"))
    );
}

#[test]
fn with_no_driver_the_demo_uses_the_cpu_and_says_how_to_get_one() {
    let folder = tempfile::tempdir().unwrap();
    let output =
        bench(folder.path(), "", &[("VK_ICD_FILENAMES", "none.json"), ("VK_DRIVER_FILES", "none.json")]);
    let (printed, advice) =
        (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(
        output.status.success()
            && printed.starts_with("Device: CPU")
            && printed.matches("identical").count() == 5,
        "{printed}"
    );
    assert!(advice.contains("mesa-vulkan-drivers"), "{advice}");
}

#[test]
fn mistakes_are_explained() {
    let folder = tempfile::tempdir().unwrap();
    for (line, variables, cause) in [
        ("ntt --device cpu --degree 1000", &[][..], "degree 1000"),
        ("ntt --device vulkan --variants fast", &[], "no variant \"fast\""),
        ("routines --device cpu --primes 60,60", &[], "at least three primes"),
        ("matmul --shape 10x9", &[], "three sizes"),
        ("cost --routines Matrix", &[], "no routine \"Matrix\""),
        ("cost --no-targets --program none.vkhp", &[], "none.vkhp"),
        ("tune --device cpu", &[], "needs a Vulkan device"),
        ("", &[("VULKHE_DEVICE", "gpu")], "VULKHE_DEVICE cannot be \"gpu\""),
        ("client --device cpu", &[("VULKHE_CROSS_CHECK", "maybe")], "VULKHE_CROSS_CHECK cannot be \"maybe\""),
    ] {
        let output = bench(folder.path(), line, variables);
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(
            !output.status.success() && message.contains(cause) && !message.contains("panicked"),
            "{line}: {message}"
        );
    }
}
