//! The paper's roofline, with the device's own peaks.

use std::num::NonZero;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use plotters::prelude::*;
use serde_json::{Value, json};
use vulkhe_engine::{Engine, Op, tools};

use crate::ntt::{PRIMES, Rows};
use crate::setup::Setup;
use crate::{table, variants};

const PEAK_STEPS: usize = 8;

#[derive(clap::Args)]
#[group(id = "own")]
pub struct Arguments {
    /// Points in a transform
    #[arg(long, default_value = "32768")]
    pub degree: usize,
    /// Transforms at once. Make it overflow the device's caches
    #[arg(long, default_value = "256")]
    pub batch: NonZero<usize>,
    /// Steps of the ladder by name, or all
    #[arg(long, value_delimiter = ',', default_value = "all")]
    pub variants: Vec<String>,
    /// Where the picture goes
    #[arg(long, default_value = "roofline.svg")]
    pub svg: PathBuf,
}

/// The paper's table of integer operations for one invocation and round: 28 for each butterfly, and
/// others for indices. It stops at radix 16; the others of radix 32 are extrapolated.
fn operations_in_round(radix: u32) -> f64 {
    f64::from(28 * radix / 2 * radix.ilog2() + [20, 45, 120, 260, 560][radix.ilog2() as usize - 1])
}

/// What `peak_multiply` makes of a word.
fn peak_chains(word: u64) -> u64 {
    let step = |x: u64, _| ((x >> 32) * u64::from(x as u32)).wrapping_add(word);
    (0..8).map(|chain| (0..8 * PEAK_STEPS).fold(word + chain, step)).fold(0, u64::wrapping_add)
}

/// Operations and bytes a nanosecond, each with the time behind it. A multiply-add is two operations.
fn peaks(setup: &Setup, engine: &Engine, data: &Rows) -> Result<[(f64, f64); 2]> {
    let (input, words) = (engine.upload(&data.coefficients)?, data.coefficients.words());
    let multiply = || Ok(tools::peak_multiply(engine, &input, PEAK_STEPS)?);
    let chains = engine.download(&multiply()?)?;
    let chains_exact =
        chains.words().iter().zip(words).step_by(61).all(|(&found, &word)| found == peak_chains(word));
    let copy = || Ok(engine.run(&Op::Truncate { input: &input, primes: data.ring.primes().len() })?);
    ensure!(
        chains_exact && engine.download(&copy()?)? == data.coefficients,
        "a peak kernel gave a wrong result"
    );
    let rate = |in_word: usize, time: f64| ((in_word * words.len()) as f64 / time / 1e3, time);
    Ok([
        rate(2 * PEAK_STEPS * tools::PEAK_MULTIPLIES_IN_STEP, setup.time_on(engine, multiply)?),
        rate(16, setup.time_on(engine, copy)?),
    ])
}

/// Points are a name, operations a byte, and operations a nanosecond.
fn draw(title: &str, arithmetic: f64, memory: f64, points: &[(String, f64, f64)]) -> Result<String> {
    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, (1000, 640)).into_drawing_area();
        area.fill(&WHITE)?;
        let (ridge, rates) = (arithmetic / memory, points.iter().map(|point| point.2));
        let (left, right) = (ridge.min(1.0) / 2.0, ridge.max(16.0) * 4.0);
        let (bottom, top) =
            (rates.clone().fold(left * memory, f64::min) / 2.0, rates.fold(arithmetic, f64::max) * 2.0);
        let mut chart = ChartBuilder::on(&area)
            .caption(title, ("sans-serif", 20))
            .margin(20)
            .x_label_area_size(45)
            .y_label_area_size(60)
            .build_cartesian_2d((left..right).log_scale(), (bottom..top).log_scale())?;
        chart
            .configure_mesh()
            .x_desc("operations for each byte of global memory")
            .y_desc("billions of operations a second")
            .draw()?;
        chart.draw_series(LineSeries::new(
            [(left, left * memory), (ridge, arithmetic), (right, arithmetic)],
            BLACK.stroke_width(2),
        ))?;
        for (number, (name, density, rate)) in points.iter().enumerate() {
            let style = Palette99::pick(number).filled();
            let series = chart.draw_series([Circle::new((*density, *rate), 5, style)])?;
            series.label(name).legend(move |(x, y)| Circle::new((x + 10, y), 5, style));
        }
        chart
            .configure_series_labels()
            .position(SeriesLabelPosition::LowerRight)
            .background_style(WHITE)
            .border_style(BLACK)
            .draw()?;
        area.present()?;
    }
    Ok(svg)
}

pub fn rows(arguments: &Arguments, setup: &Setup) -> Result<Vec<Value>> {
    let (device, variants) = (setup.gpu()?, variants::chosen(setup, &arguments.variants)?);
    let data = Rows::new(arguments.degree, 60, arguments.batch.get(), PRIMES)?;
    let engine = Engine::open(&data.ring, &setup.options.clone().cross_check(false))?;
    let [(arithmetic, arithmetic_us), (memory, memory_us)] = peaks(setup, &engine, &data)?;
    drop(engine);

    let mut rows = vec![
        json!({"name": "peak_multiply", "median_us": arithmetic_us, "giga_ops": arithmetic}),
        json!({"name": "peak_memory", "median_us": memory_us, "giga_bytes": memory}),
    ];
    let (mut points, degree) = (Vec::new(), arguments.degree as f64);
    for (variant, [time, _]) in
        variants.iter().zip(data.time(setup, &variants, &table::progress(variants.len()))?)
    {
        let (radices, passes) =
            tools::rounds(variant.plan.context("a variant has no plan")?, arguments.degree, device);
        let operations: f64 =
            radices.iter().map(|&radix| degree / f64::from(radix) * operations_in_round(radix)).sum();
        // A prime's twiddles are twice a row, and are read once for all its rows.
        let twiddles = 16.0 * degree * data.ring.primes().len() as f64 / arguments.batch.get() as f64;
        let density = operations / (16.0 * degree * passes as f64 + twiddles);
        let rate = operations / time / 1e3;
        rows.push(json!({"name": variant.name, "median_us": time, "giga_ops": rate, "ops_per_byte": density, "of_roof": rate / arithmetic.min(density * memory)}));
        points.push((variant.name.clone(), density, rate));
    }
    std::fs::write(&arguments.svg, draw(&setup.description, arithmetic, memory, &points)?)
        .with_context(|| format!("writing {}", arguments.svg.display()))?;
    eprintln!("Wrote {}", arguments.svg.display());
    Ok(rows)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_are_the_papers() {
        assert_eq!([2, 4, 8, 16].map(operations_in_round), [48.0, 157.0, 456.0, 1156.0]);
    }

    #[test]
    fn a_device_name_stays_text() {
        let svg = draw("<script>&", 10.0, 5.0, &[("naive".into(), 1.5, 2.0)]).unwrap();
        assert!(svg.contains("&lt;script&gt;&amp;") && !svg.contains("<script>") && svg.contains("naive"));
    }
}
