//! Commands that are submitted again give what fresh ones would, and are dropped when they would not.

use std::cell::Cell;
use std::sync::Arc;

use vulkhe_engine::tools::{self, Fault, Faults, Limits};
use vulkhe_engine::{Batch, DeviceBatch, Engine, Error, Op, Options, Replays};
use vulkhe_program::{Client, Device, Program, Server, Tensor};
use vulkhe_tests::fixture::{Rig, Silence, random_values, staged, vulkan};

use crate::servers::{bytes, compiled};

/// Repeats `work` on `input`, and tells whether it was replayed.
fn repeat(
    engine: &Engine,
    replays: &Replays,
    input: &Batch,
    work: impl FnOnce(&DeviceBatch) -> Result<DeviceBatch, Error>,
) -> (Batch, bool) {
    let (before, inputs) = (engine.counters().replays, vec![engine.upload(input).unwrap()]);
    let result = engine.on_tile(0, || engine.repeat(replays, inputs, |inputs| work(&inputs[0])));
    (engine.download(&result.unwrap().unwrap()).unwrap(), engine.counters().replays > before)
}

#[test]
fn a_replay_takes_new_inputs_and_yields_to_other_shapes_lost_scratch_and_evicted_keys() {
    let (mut silence, rig) = (Silence::default(), Rig::new(64));
    let short = tools::with_limits(vulkan(), Limits { submission_bytes: 4096, ..Limits::default() });
    for options in [vulkan(), staged(), short] {
        let (engine, replays, seed) = (silence.open(&rig.ring, &options), Replays::default(), Cell::new(0));
        let run = |items| {
            let input = rig.pairs(items, seed.replace(seed.get() + 1));
            let work = |x: &DeviceBatch| engine.run(&rig.product(&engine.run(&Op::Add(x, x))?, x, true));
            let (found, is_replayed) = repeat(&engine, &replays, &input, work);
            let doubled = rig.ring.run(&Op::Add(&input, &input)).unwrap();
            assert!(found == rig.ring.run(&rig.product(&doubled, &input, true)).unwrap());
            is_replayed
        };
        assert_eq!([2, 2, 2, 2, 3, 2].map(run), [false, false, true, true, false, true]);
        engine.trim().unwrap();
        assert_eq!([2; 3].map(run), [false, false, true]);
        engine.forget_key(&rig.key);
        assert_eq!([2; 3].map(run), [false, false, true]);
    }
}

#[test]
fn work_that_the_host_takes_part_in_or_that_reads_what_is_gone_is_never_replayed() {
    let (mut silence, rig) = (Silence::default(), Rig::new(64));
    for options in [vulkan(), staged()] {
        let (engine, replays) = (silence.open(&rig.ring, &options), [(); 3].map(|()| Replays::default()));
        for seed in 0..6 {
            let (input, other) = (rig.pairs(1, seed), rig.pairs(1, seed + 10));
            let (expected, outside) =
                (rig.ring.run(&Op::Add(&input, &other)).unwrap(), engine.upload(&other).unwrap());
            let uploads =
                repeat(&engine, &replays[0], &input, |x| engine.run(&Op::Add(x, &engine.upload(&other)?)));
            let reads = repeat(&engine, &replays[1], &input, |x| engine.run(&Op::Add(x, &outside)));
            assert!([uploads, reads] == [(expected.clone(), false), (expected, false)]);
            let looks = |x: &DeviceBatch| engine.download(x).and_then(|_| engine.run(&Op::Negate(x)));
            assert!(!repeat(&engine, &replays[2], &input, looks).1);
        }
    }
}

/// A client, with servers on the CPU and on a GPU.
struct Party {
    client: Client,
    servers: [Server; 2],
}

impl Party {
    fn new(program: &Program, options: &Options, silence: &mut Silence) -> Self {
        let client = Client::new(program.interface()).unwrap();
        let keys = client.evaluation_keys().unwrap();
        let open = |options: &Options| Server::with_options(program, &keys, options).unwrap();
        let servers = [open(&Options::new().device(Device::Cpu)), open(options)];
        silence.watch(servers[1].engine());
        Self { client, servers }
    }

    /// Another client of the same servers.
    fn other(&self) -> Self {
        let client = Client::new(self.servers[0].program().interface()).unwrap();
        let keys = client.evaluation_keys().unwrap();
        Self { client, servers: self.servers.each_ref().map(|server| server.with_keys(&keys).unwrap()) }
    }

    /// Checks a request of so many packs, and tells how many were replayed.
    #[track_caller]
    fn check(&self, packs: usize, seed: u64) -> u64 {
        let records = packs * self.servers[0].program().plan().records_per_pack;
        let records = Tensor::new(&[records, 3], random_values(3 * records, seed)).unwrap();
        let (request, engine) = (self.client.encrypt(&[&records]).unwrap(), self.servers[1].engine());
        let before = engine.counters().replays;
        let [expected, found] = self.servers.each_ref().map(|server| bytes(&server.run(&request).unwrap()));
        assert!(found == expected);
        engine.counters().replays - before
    }
}

#[test]
fn a_warm_server_replays_every_pack_of_every_client_in_the_same_scratch() {
    let (program, mut silence) = (compiled(1), Silence::default());
    for (options, tiles) in [(vulkan(), 1), (staged(), 1), (staged().tiles(2), 2)] {
        let first = Party::new(&program, &options, &mut silence);
        let (second, engine) = (first.other(), first.servers[1].engine());
        first.check(4 * tiles, 0);
        let alone = engine.counters();
        second.check(4 * tiles, 1);
        for seed in 2..5 {
            assert_eq!([first.check(3, seed), second.check(3, seed)], [3, 3]);
        }
        assert!(engine.counters().bytes_cached < alone.bytes_cached * 3 / 2);
    }
}

#[test]
fn a_bootstrapped_program_is_replayed_with_the_same_dispatches_and_outlives_its_device() {
    let (program, faults, mut silence) = (compiled(24), Arc::<Faults>::default(), Silence::default());
    let party = Party::new(&program, &tools::with_faults(staged(), &faults), &mut silence);
    let run = |seed| {
        let before = party.servers[1].engine().counters().dispatches;
        (party.check(1, seed), party.servers[1].engine().counters().dispatches - before)
    };
    let [_, recorded, replayed] = [0, 1, 2].map(run);
    assert_eq!((recorded.0, replayed), (0, (1, recorded.1)));
    faults.arm(Fault::CancelledWork, 2..3);
    party.check(1, 3);
    assert!(faults.disarm() && party.servers[1].engine().device_name() == "CPU");
}

#[test]
fn keys_that_do_not_stay_on_the_device_mean_no_replays() {
    let party = Party::new(&compiled(1), &staged().key_budget(0), &mut Silence::default());
    assert_eq!(party.check(5, 0), 0);
}
