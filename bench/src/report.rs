//! One command for the owner of a GPU: every check and benchmark, in one file to send.

use std::num::NonZero;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};
use vulkhe::Dimensions;
use vulkhe_tests::conformance::{Outcome, cases};

use crate::setup::Setup;
use crate::workload::Chain;
use crate::{client, devices, isa, matmul, ntt, roofline, routines, table, whole};

#[derive(clap::Args)]
#[group(id = "own")]
pub struct Arguments {
    /// The folder to write report.txt, report.json and roofline.svg in
    #[arg(long, default_value = "vulkhe-report")]
    out: PathBuf,
    /// Small sizes and few variants: minutes, even on a software driver
    #[arg(long)]
    quick: bool,
}

/// A name, whether it applies, and how to get its rows.
type Section<'a> = (&'a str, bool, &'a dyn Fn() -> Result<Vec<Value>>);

fn names(list: &str) -> Vec<String> {
    list.split(',').map(String::from).collect()
}

fn counts(list: &[usize]) -> Vec<NonZero<usize>> {
    list.iter().copied().filter_map(NonZero::new).collect()
}

/// The cases of the plans that users get. `vulkhe-tests` has the others, and runs all under validation.
fn conformance(setup: &Setup, quick: bool) -> Result<Vec<Value>> {
    let wanted = if quick {
        &["hybrid/default/128"][..]
    } else {
        &["size/default", "hybrid/default", "chain/", "long_sums"]
    };
    let mut rows = Vec::new();
    for case in cases(setup.device.as_ref(), false) {
        if wanted.iter().any(|start| case.name.starts_with(start)) {
            match case.run(&setup.options) {
                Outcome::Passed(results) => rows.push(json!({"name": case.name, "exact_results": results})),
                Outcome::Unsupported(reason) | Outcome::Failed(reason) => bail!("{}: {reason}", case.name),
            }
        }
    }
    Ok(rows)
}

pub fn rows(&Arguments { ref out, quick }: &Arguments, setup: &Setup) -> Result<Vec<Value>> {
    let chain = if quick { Chain { degree: 8192, primes: vec![60, 40, 40, 60] } } else { Chain::paper() };
    let degree = chain.degree;
    let [ladder, steps] = if quick { ["naive,best"; 2] } else { ["all", routines::PAPER_STEPS] }.map(names);
    let (degrees, batches) = if quick {
        (vec![degree], counts(&[8]))
    } else {
        (vec![4096, 8192, 16384, 32768, 65536], counts(&[1, 64, 1024]))
    };
    let shapes: &[[usize; 3]] = if quick { &[[2, 2, 2]] } else { &[[100, 100, 1], [10, 9, 8]] };
    let shape = shapes.iter().map(|&[rows, columns, inner]| Dimensions { rows, columns, inner }).collect();

    let ntt = ntt::Arguments {
        degree: degrees,
        batch: batches.clone(),
        bits: 60,
        primes: ntt::PRIMES,
        variants: ladder.clone(),
    };
    let roofline = roofline::Arguments {
        degree,
        batch: batches[batches.len() - 1],
        variants: ladder,
        svg: out.join("roofline.svg"),
    };
    let routines = |batch| {
        routines::rows(
            &routines::Arguments { chain: chain.clone(), batch: vec![batch], variants: steps.clone() },
            setup,
        )
    };
    let matmul = matmul::Arguments { shape, only_best: false };
    let whole = whole::Arguments { insecure_degree: quick.then_some(256), only_check: false };
    let sections: [Section<'_>; 10] = [
        ("conformance", true, &|| conformance(setup, quick)),
        ("bootstrapping", true, &|| Ok(vec![whole.bootstrap(setup)?])),
        ("program", true, &|| Ok(vec![whole.program(setup)?])),
        ("ntt", true, &|| ntt::rows(&ntt, setup)),
        ("routines", true, &|| routines(NonZero::<usize>::MIN)),
        ("routines in batches of 8", !quick, &|| routines(counts(&[8])[0])),
        ("client", true, &|| client::rows(&chain, setup)),
        ("matmul", true, &|| matmul::rows(&matmul, setup)),
        ("roofline", setup.device.is_some(), &|| roofline::rows(&roofline, setup)),
        (
            "compiler estimates",
            setup.device.as_ref().is_some_and(|device| device.kind != vulkhe::DeviceKind::Software),
            &|| isa::rows_for(setup.gpu()?.index),
        ),
    ];

    std::fs::create_dir_all(out).with_context(|| format!("creating {}", out.display()))?;
    let (listed, version) = (devices::rows()?, env!("CARGO_PKG_VERSION"));
    let mut text = format!(
        "vulkhe {version} on {}\nMeasured on: {}\n\n{}",
        std::env::consts::OS,
        table::cell(&json!(setup.description)),
        devices::render(&listed)
    );
    let (mut all, mut summary) =
        (json!({"version": version, "measured_on": setup.description, "devices": listed}), Vec::new());
    let mut failed = false;
    for (name, _, run) in sections.iter().filter(|(_, wanted, _)| *wanted) {
        eprintln!("Running {name}");
        // A failure is worth reporting too, and the sections after it may still work.
        let outcome = run();
        failed |= outcome.is_err() && *name != "compiler estimates";
        summary.push(json!({"name": name, "outcome": outcome.as_ref().map_or_else(|error| format!("{error:#}"), |_| "written".into())}));
        let rows = outcome.unwrap_or_else(|error| vec![json!({"error": format!("{error:#}")})]);
        text += &format!("\n== {name} ==\n{}", table::render(&rows));
        all[*name] = rows.into();
        all["passed_so_far"] = json!(!failed);
        for (file, contents) in [("report.txt", &text), ("report.json", &serde_json::to_string_pretty(&all)?)]
        {
            std::fs::write(out.join(file), contents)
                .with_context(|| format!("writing {file} in {}", out.display()))?;
        }
    }
    let file = out.join("report.json");
    ensure!(!failed, "some sections failed; {} has their errors, and is worth sending", file.display());
    eprintln!(
        "Every check passed. Send {}, which names your devices and drivers, and nothing else about you.",
        file.display()
    );
    Ok(summary)
}
