//! A warm server's keys and weights stay on its GPU, whole or compact, and its plan foretells what that takes.

use std::sync::Arc;

use vulkhe_engine::tools::{self, Ledger};
use vulkhe_program::{
    Array, Client, Device, Options, Program, ProgramBuilder, Promise, Request, Server, Target, Tensor, Window,
};
use vulkhe_tests::fixture::{Silence, assert_refused, random_values, staged, vulkan};

fn tensor(shape: &[usize], seed: u64) -> Tensor {
    Tensor::new(shape, random_values(shape.iter().product(), seed)).unwrap()
}

/// Convolutions with biases, for images of this shape, and one of its samples.
fn network(degree: usize, [channels, side]: [usize; 2], layers: u64) -> (ProgramBuilder, Tensor) {
    let x = Array::input("x", &[channels, side, side]);
    let layer = |x: Array, seed| {
        let filters =
            Array::clear(tensor(&[channels, channels, 3, 3], seed)) * (0.5 / (channels as f64).sqrt());
        (x.conv2d(filters, Window::new().padding([1, 1])) + tensor(&[channels, 1, 1], seed)).tanh()
    };
    let builder = Program::builder(0.02).insecure_degree(degree).records(1).promise(Promise::Measured);
    let builder =
        builder.samples(&x, tensor(&[32, channels, side, side], 9)).output(&(0..layers).fold(x, layer));
    (builder, tensor(&[1, channels, side, side], 9))
}

fn reply_bytes(server: &Server, request: &Request) -> Vec<u8> {
    let mut bytes = Vec::new();
    server.run(request).unwrap().write_to(&mut bytes).unwrap();
    bytes
}

/// The GPU memory that the program needs with every weight compact, from the error for less.
fn least_gpu_memory(builder: &ProgramBuilder) -> u64 {
    let message = builder.clone().target(Target::Gpu).gpu_memory(1).compile().unwrap_err().to_string();
    let words: Vec<_> = message.split_once("a GPU with about ").unwrap().1.split([' ', ';']).collect();
    let unit = 1024f64.powi(["KiB", "MiB"].iter().position(|&unit| unit == words[1]).unwrap() as i32 + 1);
    (1.01 * words[0].parse::<f64>().unwrap() * unit) as u64
}

#[test]
fn weights_whole_or_compact_give_the_cpus_bytes_and_are_not_sent_again() {
    let ((builder, image), mut silence) = (network(256, [4, 4], 2), Silence::default());
    let small = builder.clone().target(Target::Gpu).gpu_memory(least_gpu_memory(&builder));
    let mut dispatches = Vec::new();
    for program in [builder.compile().unwrap(), small.compile().unwrap()] {
        let client = Client::new(program.interface()).unwrap();
        let (keys, request) = (client.evaluation_keys().unwrap(), client.encrypt(&[&image]).unwrap());
        let open = |options: Options| Server::with_options(&program, &keys, &options).unwrap();
        let (cpu, gpu) = (open(Options::new().device(Device::Cpu)), open(staged()));
        silence.watch(gpu.engine());
        let expected = reply_bytes(&cpu, &request);
        assert!(reply_bytes(&gpu, &request) == expected);
        let before = gpu.engine().counters();
        assert!(reply_bytes(&gpu, &request) == expected);
        let (after, plan) = (gpu.engine().counters(), program.plan());
        assert_eq!((after.key_uploads, after.pipelines), (before.key_uploads, before.pipelines));
        // Files pack residues, and a request's has only half its polynomials.
        assert!(
            after.bytes_uploaded - before.bytes_uploaded <= 6 * plan.request_bytes + 3 * plan.reply_bytes
        );
        dispatches.push(after.dispatches - before.dispatches);
    }
    assert_ne!(dispatches[0], dispatches[1]);
}

#[test]
fn a_plan_foretells_what_the_ledger_counts_and_a_warm_request_waits_once() {
    for (layers, target) in [(2, Target::Cpu), (9, Target::Gpu)] {
        let (builder, image) = network(4096, [8, 8], layers);
        let program = builder.target(target).compile().unwrap();
        let (client, plan, ledger) =
            (Client::new(program.interface()).unwrap(), program.plan(), Arc::<Ledger>::default());
        assert_eq!((plan.target, plan.bootstraps > 0), (target, layers > 2), "{plan}");
        let options = tools::with_ledger(vulkan().plan(tools::usual_plan()), &ledger);
        let server = Server::with_options(&program, &client.evaluation_keys().unwrap(), &options).unwrap();
        let request = client.encrypt(&[&image]).unwrap();
        server.run(&request).unwrap();
        let (before, _) = (server.engine().counters(), ledger.take());
        server.run(&request).unwrap();
        let (after, moved) =
            (server.engine().counters(), ledger.take().iter().map(|entry| entry.bytes).sum::<u64>());
        assert_eq!(after.host_waits - before.host_waits, 1);
        for (planned, counted) in
            [(plan.gpu_moved_bytes, moved), (plan.gpu_memory_bytes, after.peak_device_bytes)]
        {
            assert!(
                (0.75..1.35).contains(&(planned as f64 / counted as f64)),
                "{planned} for {counted} in {plan}"
            );
        }
    }
}

#[test]
fn a_gpus_memory_is_refused_without_a_gpu_or_if_too_small() {
    let (builder, _) = network(256, [2, 4], 1);
    assert_refused(
        builder.clone().gpu_memory(1 << 30).compile(),
        &["a GPU's memory", "the target is the CPU"],
    );
    assert_refused(
        builder.target(Target::Gpu).gpu_memory(1000).compile(),
        &["a GPU with about", "`gpu_memory`"],
    );
}
