//! Shapes, sizes and depths that a random program seldom has.

mod common;

use std::ops::ControlFlow;

use common::{TOY, assert_within, check, check_as_clear, parties, run, toy, uniform};
use vulkhe_program::{
    Array, Client, Device, Error, Options, Program, Promise, Reply, Server, Tensor, Window,
};

#[test]
fn results_that_cancel_are_not_transparent() {
    let (x, records) = (Array::input("x", &[3]), uniform(1, &[2, 3], -1.0, 1.0));
    let outputs = [
        &x - &x,
        0.0 * &x,
        x.square() - &x * &x,
        Array::clear([1.0, 2.0, 3.0]),
        (&x - &x).exp() * &x - &x,
        x.pow(0),
    ];
    let program = outputs
        .iter()
        .fold(toy(1e-6).samples(&x, &records), |builder, output| builder.output(output))
        .compile()
        .unwrap();
    for (found, expected) in run(&program, &[&records]).unwrap().iter().zip([
        [0.0; 3],
        [0.0; 3],
        [0.0; 3],
        [1.0, 2.0, 3.0],
        [0.0; 3],
        [1.0; 3],
    ]) {
        assert_within(found, &expected.repeat(2), 1e-6);
    }
}

#[test]
fn a_function_of_a_value_that_cancels_gets_a_range_above_the_noise() {
    let (records, weights) = (uniform(1, &[30, 8], -1.0, 1.0), uniform(2, &[8], -1.0, 1.0));
    let twice = |x: &Array| (x * 0.1).square().matmul(&weights) * 100 - x.square().matmul(&weights);
    check_as_clear(toy(1e-3), &records, |x| twice(x).relu() + x.sum());
}

#[test]
fn a_long_linear_recurrence_is_planned_though_intervals_grow_without_bound() {
    let filtered = |x: &Array| {
        let step = |[last, before]: [Array; 2], place| [1.8 * &last - 0.9 * before + x.index(0, place), last];
        let [last, _] = (0..100).fold([Array::clear(0.0), Array::clear(0.0)], step);
        last / 8
    };
    let records = uniform(1, &[30, 100], -1.0, 1.0);
    check_as_clear(toy(1e-3), &records, filtered);
    check_as_clear(toy(1e-3), &records, |x| filtered(x).tanh());
}

#[test]
fn arrays_may_be_larger_than_a_ciphertext() {
    let (records, weights) = (uniform(2, &[2, 37, 29], -1.0, 1.0), uniform(3, &[29, 11], -0.3, 0.3));
    assert!(records.values().len() > 8 * TOY);
    check_as_clear(toy(1e-3).records(1), &records, |x| {
        x.matmul(&weights).tanh().transpose().variance_along(&[1])
    });
    check_as_clear(toy(1e-3).records(1), &records, |x| {
        x.square().transpose().slice(0, 3..).matmul(x.index(1, -1))
    });
    let filters = uniform(4, &[3, 1, 3, 2], -1.0, 1.0);
    let window = Window::new().stride([2, 1]).dilation([1, 2]).padding([1, 2]);
    check_as_clear(toy(1e-3).records(1), &records, |x| {
        x.square().reshape(&[1, 37, 29]).conv2d(&filters, window)
    });
}

#[test]
fn values_may_be_huge_tiny_or_far_from_zero() {
    for size in [1e-40, 1e-6, 1e9, 1e40] {
        check_as_clear(toy(1e-4 * size * size), &uniform(5, &[20, 3], -size, size), |x| x.square().sum());
        check_as_clear(toy(1e-3), &uniform(5, &[20, 3], -size, size), |x| (x / size).tanh());
    }
    check_as_clear(toy(1e-3), &uniform(6, &[20, 3], 1e9, 1e9 + 1.0), |x| (x - 1e9).exp());
    let uneven =
        Tensor::try_from(&(Array::clear(uniform(7, &[20, 3], 1.0, 2.0)) * [1e-6, 1.0, 1e6])).unwrap();
    check_as_clear(toy(1e-3), &uneven, |x| x.matmul([1e6, -1.0, -1e-6]).sigmoid());
}

#[test]
fn reciprocals_and_roots_span_wide_ranges() {
    let records =
        Tensor::from((0..=40).map(|step| 10f64.powf(f64::from(step) / 10.0 - 1.0)).collect::<Vec<_>>());
    for formula in [Array::reciprocal, Array::sqrt, |x: &Array| x.pow(-0.5), |x: &Array| -2 / -x] {
        let program = check_as_clear(toy(1e-3), &records, formula);
        assert!(program.plan().functions[0].method.contains("iteration"), "{}", program.plan());
    }
    check(toy(1e-2), &[0.0, 1e-6, 0.25, 4.0].into(), Array::sqrt, &[0.0, 1e-3, 0.5, 2.0]);
    check_as_clear(toy(1e-2), &uniform(8, &[30, 4], -1.0, 1.0), |x| x.variance().sqrt());
    check_as_clear(toy(1e-3), &uniform(9, &[30, 5], -12.0, 12.0), |x| x.softmax(0));
    check_as_clear(toy(1e-3), &uniform(10, &[30, 2], 0.5, 2.0), |x| x.index(0, 0).pow(x.index(0, 1)));
}

#[test]
fn a_choice_that_meets_at_its_edge_has_no_gap() {
    let program = check(
        toy(1e-3),
        &[-2.0, 0.0, 1e-9, 3.0].into(),
        |x| x.less(0).select(0.1 * x, x),
        &[-0.2, 0.0, 0.0, 3.0],
    );
    assert_eq!(program.plan().functions[0].gap, None);
}

#[test]
fn sigmoids_and_softmaxes_may_be_written_with_exp() {
    let records = uniform(19, &[20, 2, 3], -30.0, 30.0);
    let formulas: [fn(&Array) -> Array; 5] = [
        |x| 3 / (2 + (-x).exp()),
        |x| x.exp() / (x.exp() + 1),
        |x| (1 + x.exp()).ln(),
        |x| x.exp() / x.exp().sum_along(&[0]),
        |x| x.exp() / x.exp().sum(),
    ];
    for formula in formulas {
        check_as_clear(toy(1e-2), &records, formula);
    }
    // These only look like them.
    let records = uniform(20, &[20, 3], -1.0, 1.0);
    check_as_clear(toy(1e-3), &records, |x| x.exp() / ((2 * x).exp() + 1) + x.exp() / x.exp().mean());
}

fn rounds(x: &Array, count: usize) -> Array {
    (0..count).fold(x.clone(), |state, _| (state + x.take(0, &[1, 2, 0])).sin() * 0.6)
}

#[test]
fn it_bootstraps_only_when_that_is_cheaper_or_must_be() {
    let records = uniform(11, &[20, 3], -1.0, 1.0);
    assert_eq!(check_as_clear(toy(1e-3), &records, |x| rounds(x, 3)).plan().bootstraps, 0);
    let plan = check_as_clear(toy(1e-3), &records, |x| rounds(x, 30)).plan().clone();
    assert!(plan.depth >= 120 && (4..=15).contains(&plan.bootstraps), "{plan}");
    // This is beyond what one pass of bootstrapping keeps.
    assert!(check_as_clear(toy(1e-8), &records, |x| rounds(x, 10)).plan().bootstraps > 0);
}

#[test]
fn bootstraps_go_where_there_are_fewest_ciphertexts() {
    let weights = uniform(12, &[16], 0.5, 1.0);
    // Each round widens one value to 16 and narrows it again.
    let wide = |x: &Array| (0..12).fold(x.clone(), |x, _| (x * &weights).sin().mean() + 0.5);
    let plan = check_as_clear(toy(1e-3).records(100_000), &uniform(13, &[8], -1.0, 1.0), wide).plan().clone();
    assert!(plan.bootstraps > 0 && plan.bootstraps * plan.records_per_pack <= 12 * TOY / 2, "{plan}");
}

#[test]
fn the_layout_follows_the_number_of_records() {
    let (records, weights) = (uniform(14, &[300, 16], -1.0, 1.0), uniform(15, &[16, 4], -1.0, 1.0));
    let lanes = |count| {
        check_as_clear(toy(1e-3).records(count), &records, |x| x.matmul(&weights).square()).plan().lanes
    };
    assert!(lanes(1_000_000) == 1 && lanes(1) >= 16);
}

#[test]
fn the_report_tells_proved_from_calibrated() {
    let x = Array::input("x", &[64]);
    let builder = Program::builder(1e-3).samples(&x, uniform(16, &[50, 64], -1.0, 1.0)).range(&x, -1, 1);
    let plan = builder.output(&x.exp()).output(&(40 + x.sum()).ln()).compile().unwrap().plan().clone();
    assert_eq!(
        plan.functions.iter().map(|function| function.range.proved).collect::<Vec<_>>(),
        [true, false]
    );
    assert!(plan.secure && plan.approximation_error + plan.noise_error <= 1e-3);
    let report = plan.to_string();
    for words in [
        "128-bit security",
        "x: [-1, 1], declared",
        "[-1, 1], proved; a polynomial",
        "calibrated",
        "spoil its whole pack",
        "request",
        "Estimates",
    ] {
        assert!(report.contains(words), "{report}");
    }
}

fn bytes(reply: &Reply) -> Vec<u8> {
    let mut bytes = Vec::new();
    reply.write_to(&mut bytes).map(|()| bytes).unwrap()
}

#[test]
fn vulkan_streams_and_parts_all_give_the_same_bytes() {
    let (x, records) = (Array::input("x", &[3]), uniform(17, &[17, 3], -1.0, 1.0));
    let program = toy(1e-2)
        .insecure_degree(64)
        .records(1)
        .samples(&x, &records)
        .output(&rounds(&x, 24).sum())
        .compile()
        .unwrap();
    let (client, _) = parties(&program);
    let (keys, request) = (client.evaluation_keys().unwrap(), client.encrypt(&[&records]).unwrap());
    let server = |device| {
        Server::with_options(&program, &keys, &Options::new().device(device).validate(true)).unwrap()
    };
    let (cpu, parts) = (server(Device::Cpu), request.clone().split());
    let whole = bytes(&cpu.run(&request).unwrap());
    assert!(
        parts.len() > 1 && program.plan().bootstraps > 0 && program.plan().rotation_keys > 0,
        "{}",
        program.plan()
    );
    let replies: Vec<Reply> = parts.iter().map(|part| cpu.run(part).unwrap()).collect();
    assert_eq!(bytes(&Reply::join(&replies).unwrap()), whole);
    assert_eq!(bytes(&server(Device::Vulkan).run(&parts[0]).unwrap()), bytes(&replies[0]));
    let (mut sent, mut streamed) = (Vec::new(), Vec::new());
    request.write_to(&mut sent).unwrap();
    cpu.run_stream(&sent[..], &mut streamed).unwrap();
    assert_eq!(streamed, whole);
}

#[test]
fn long_work_reports_and_can_be_stopped() {
    let records = uniform(18, &[200, 3], -1.0, 1.0);
    let (client, server) = parties(&check_as_clear(toy(1e-3), &records, |x| x.sin()));
    let (request, mut reports) = (client.encrypt(&[&records]).unwrap(), Vec::new());
    let watch = |progress: vulkhe_program::Progress| {
        reports.push(progress.done as f64 / progress.total as f64);
        ControlFlow::Continue(())
    };
    server.run_with_progress(&request, watch).unwrap();
    assert!(reports.len() > 4 && reports.is_sorted() && reports.last() == Some(&1.0));
    assert!(matches!(
        server.run_with_progress(&request, |_| ControlFlow::Break(())),
        Err(Error::Scheme(vulkhe::Error::Cancelled))
    ));
    assert!(client.evaluation_keys_with_progress(|_| ControlFlow::Break(())).is_err());
}

#[test]
fn a_result_may_be_zero_for_every_record() {
    let records = uniform(1, &[4, 3], -3.0, -1.0);
    check(toy(1e-4), &records, |x| x.relu().tanh(), &[0.0; 12]);
    check(toy(1e-4), &records, |x| x * 0.0, &[0.0; 12]);
}

#[test]
#[ignore = "slow; scripts/test --all runs it"]
fn a_residual_network_bootstraps_on_a_secure_ring() {
    let (images, window) = (uniform(1, &[36, 8, 16, 16], -1.0, 1.0), Window::new().padding([1, 1]));
    let filters = |seed: u64| uniform(seed, &[8, 8, 3, 3], -0.15, 0.15);
    let network = |x: &Array| {
        let block = |x: Array, seed| {
            (x.conv2d(filters(seed), window).relu().conv2d(filters(seed + 9), window) + x).relu()
        };
        (2..5).fold(x.clone(), block).mean_along(&[1, 2])
    };
    let x = Array::input("x", &[8, 16, 16]);
    let program = Program::builder(0.01)
        .records(1)
        .promise(Promise::Measured)
        .samples(&x, &images)
        .output(&network(&x))
        .compile()
        .unwrap();
    let plan = program.plan();
    assert!(plan.secure && (1..=6).contains(&plan.bootstraps) && plan.promise == Promise::Measured, "{plan}");
    let image = uniform(2, &[1, 8, 16, 16], -1.0, 1.0);
    let expected = Tensor::try_from(&network(&Array::clear(&image).index(0, 0))).unwrap();
    assert_within(&run(&program, &[&image]).unwrap()[0], expected.values(), 0.01);
}

#[test]
fn large_convolutions_keep_their_structure_through_a_file() {
    let images = uniform(1, &[32, 6, 18, 18], -1.0, 1.0);
    let (first, second) = (uniform(2, &[12, 6, 3, 3], -0.2, 0.2), uniform(3, &[48, 6, 3, 3], -0.2, 0.2));
    let network = |x: &Array| {
        let hidden = (x.conv2d(&first, Window::new().padding([1, 1])) * uniform(4, &[12, 1, 1], 0.5, 1.0)
            + 0.1)
            .relu();
        let window = Window::new().stride([2, 2]).dilation([2, 1]).padding([2, 1]);
        hidden.conv2d(&second, window).square().average_pool2d([3, 3], Window::new().stride([3, 3]))
    };
    let x = Array::input("x", &[6, 18, 18]);
    let builder = toy(0.05).insecure_degree(4096).records(1).samples(&x, &images).output(&network(&x));
    let mut file = Vec::new();
    builder.compile().unwrap().write_to(&mut file).unwrap();
    // An entry for each of the 420,000 multiply-adds would take 5 MB in the graph alone.
    assert!(file.len() < 1 << 20, "{} bytes", file.len());
    let image = Tensor::new(&[1, 6, 18, 18], images.rows().next().unwrap()).unwrap();
    let expected = Tensor::try_from(&network(&Array::clear(&image).index(0, 0))).unwrap();
    let program = Program::read_from(&file[..]).unwrap();
    let client = Client::new(&program.interface().clone().allow_insecure()).unwrap();
    let options = Options::new().device(Device::Cpu);
    let server = Server::with_options(&program, &client.evaluation_keys().unwrap(), &options).unwrap();
    let reply = server.run(&client.encrypt(&[&image]).unwrap()).unwrap();
    assert_within(&client.decrypt(&reply).unwrap()[0], expected.values(), 0.05);
}

#[test]
fn encrypted_matrices_multiply_in_a_kernel_of_their_own() {
    let (records, weights) = (uniform(1, &[3, 2, 19, 17], -1.0, 1.0), uniform(2, &[17, 17], -0.3, 0.3));
    let attention = |x: &Array| (x.matmul(&weights).matmul(x.permute(&[0, 2, 1])) / 4).matmul(x.index(0, 0));
    check_as_clear(toy(1e-3).insecure_degree(4096).records(1), &records, attention);
}
