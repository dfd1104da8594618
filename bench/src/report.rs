//! One command for the owner of a GPU: every benchmark, in a folder to send.

use std::num::NonZero;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use vulkhe::Dimensions;

use crate::setup::Setup;
use crate::workload::Chain;
use crate::{client, devices, isa, matmul, ntt, roofline, routines, table};

#[derive(clap::Args)]
#[group(id = "own")]
pub struct Arguments {
    /// The folder to write report.txt, report.json and roofline.svg in
    #[arg(long, default_value = "vulkhe-report")]
    out: PathBuf,
    /// Small sizes and few variants: a minute, even on a software driver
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
    let sections: [Section<'_>; 7] = [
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
        for (file, contents) in [("report.txt", &text), ("report.json", &serde_json::to_string_pretty(&all)?)]
        {
            std::fs::write(out.join(file), contents)
                .with_context(|| format!("writing {file} in {}", out.display()))?;
        }
    }
    ensure!(
        !failed,
        "some sections failed; the report in {} has their errors, and is worth sending",
        out.display()
    );
    eprintln!(
        "The report is in {}. It names your devices and drivers, and nothing else about you.",
        out.display()
    );
    Ok(summary)
}
