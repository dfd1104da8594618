//! A server's packs overlap, spread over tiles and devices, and outlive a device, always with the CPU's bytes.

use std::ops::{ControlFlow, Range};
use std::sync::{Arc, LazyLock};

use vulkhe_engine::tools::{self, Fault, Faults};
use vulkhe_engine::{Counters, Engine};
use vulkhe_program::{
    Array, Client, Device, EvaluationKeys, Options, Program, Progress, Reply, Request, Server, Tensor,
};
use vulkhe_tests::fixture::{Silence, assert_refused, random_values, staged, vulkan};
use vulkhe_tests::warnings::warnings;

use crate::tiles::find;

const PACKS: usize = 6;

struct Case {
    program: Program,
    keys: EvaluationKeys,
    request: Request,
    expected: Vec<u8>,
}

pub(crate) fn bytes(reply: &Reply) -> Vec<u8> {
    let mut bytes = Vec::new();
    reply.write_to(&mut bytes).unwrap();
    bytes
}

pub(crate) fn compiled(rounds: usize) -> Program {
    let x = Array::input("x", &[3]);
    let result = (0..rounds).fold(x.clone(), |state, _| (state + x.take(0, &[1, 2, 0])).sin() * 0.6);
    let builder = Program::builder(1e-2).insecure_degree(64).records(1).range(&x, -1, 1);
    builder.output(&result.sum()).compile().unwrap()
}

impl Case {
    /// With a new client.
    fn new(program: &Program, packs: usize) -> Self {
        let (client, records) =
            (Client::new(program.interface()).unwrap(), packs * program.plan().records_per_pack);
        let request =
            client.encrypt(&[&Tensor::new(&[records, 3], random_values(3 * records, 1)).unwrap()]).unwrap();
        let keys = client.evaluation_keys().unwrap();
        let cpu = Server::with_options(program, &keys, &Options::new().device(Device::Cpu)).unwrap();
        Self { expected: bytes(&cpu.run(&request).unwrap()), program: program.clone(), keys, request }
    }

    fn server(&self, options: &Options, silence: &mut Silence) -> Server {
        let server = Server::with_options(&self.program, &self.keys, options).unwrap();
        server.engines().for_each(|engine| silence.watch(engine));
        server
    }

    /// Runs the request, and checks its reply and its progress.
    #[track_caller]
    fn check(&self, server: &Server) {
        let mut reports = Vec::new();
        let watch = |progress: Progress| {
            reports.push(progress.done as f64 / progress.total as f64);
            ControlFlow::Continue(())
        };
        assert!(bytes(&server.run_with_progress(&self.request, watch).unwrap()) == self.expected);
        assert!(reports.is_sorted() && reports.last() == Some(&1.0));
    }

    #[track_caller]
    fn check_stream(&self, server: &Server) {
        let (mut sent, mut streamed) = (Vec::new(), Vec::new());
        self.request.write_to(&mut sent).unwrap();
        server.run_stream(&sent[..], &mut streamed).unwrap();
        assert!(streamed == self.expected);
    }
}

static SMALL: LazyLock<Case> = LazyLock::new(|| Case::new(&compiled(1), PACKS));

fn two_devices() -> Options {
    staged().device(find(["llvmpipe", "llvmpipe"]))
}

fn dry(options: Options) -> Options {
    tools::with_ledger(options, &Arc::default())
}

#[test]
fn the_next_pack_is_recorded_before_the_last_is_awaited_and_no_more_than_that() {
    for tiles in [1, 3] {
        let server = SMALL.server(&dry(vulkan().tiles(tiles)), &mut Silence::default());
        let mut packs_ahead = 0;
        let watch = |progress: Progress| {
            let started = (progress.done * PACKS as u64).div_ceil(progress.total);
            packs_ahead = packs_ahead.max(started - server.engine().counters().host_waits);
            ControlFlow::Continue(())
        };
        server.run_with_progress(&SMALL.request, watch).unwrap();
        assert_eq!((packs_ahead, server.engine().counters().host_waits), (tiles as u64 + 1, PACKS as u64));
    }
}

#[test]
fn packs_take_different_tiles_and_each_stays_on_its_own() {
    let [one, three] = [1, 3].map(|tiles| {
        // A buffer that passes from one tile to another would be awaited too.
        let server = SMALL.server(&dry(vulkan().tiles(tiles).cache_budget(0)), &mut Silence::default());
        let [cold, warm] =
            [(); 2].map(|()| server.run(&SMALL.request).map(|_| server.engine().counters()).unwrap());
        assert_eq!(warm.semaphore_waits, cold.semaphore_waits);
        cold.semaphore_waits
    });
    // The other tiles wait for the keys and tables that the first one uploads.
    assert!(three >= one + 2, "{one} and {three}");
}

#[test]
fn requests_from_several_threads_share_tiles_and_devices() {
    let mut silence = Silence::default();
    for options in [vulkan().tiles(2), two_devices().tiles(2)] {
        let server = SMALL.server(&options, &mut silence);
        std::thread::scope(|scope| {
            scope.spawn(|| SMALL.check(&server));
            scope.spawn(|| SMALL.check(&server.clone()));
            SMALL.check_stream(&server);
        });
    }
}

#[test]
fn each_of_two_devices_gets_whole_packs() {
    let mut silence = Silence::default();
    // A device that measured far slower rightly gets none, as can happen by chance on a busy machine.
    let is_shared = |_| {
        let server = SMALL.server(&two_devices(), &mut silence);
        let counters = || server.engines().map(Engine::counters).collect::<Vec<Counters>>();
        let before = counters();
        SMALL.check(&server);
        let dispatches: Vec<_> = counters()
            .iter()
            .zip(before)
            .map(|(after, before)| after.dispatches - before.dispatches)
            .collect();
        dispatches.len() == 2 && dispatches.iter().all(|&count| count > 0)
    };
    assert!((0..8).any(is_shared));
    let twice = staged().device(Device::Indices(vec![0, 0]));
    assert_refused(Server::with_options(&SMALL.program, &SMALL.keys, &twice), &["different indices"]);
}

/// Runs a request with a fault, and then without. It gives the devices that are left, if the fault struck.
fn survivors(case: &Case, options: &Options, fault: Fault, occasions: Range<u64>) -> Option<Vec<String>> {
    let (faults, mut silence) = (Arc::<Faults>::default(), Silence::default());
    let server = case.server(&tools::with_faults(options.clone(), &faults), &mut silence);
    let (earlier_clone, devices) = (server.clone(), server.engines().count());
    faults.arm(fault, occasions.clone());
    let ((), warned) = warnings(|| {
        if occasions.start.is_multiple_of(2) { case.check(&server) } else { case.check_stream(&server) }
    });
    if !faults.disarm() {
        return None;
    }
    let ((), later) = warnings(|| case.check(&earlier_clone));
    let left: Vec<_> = server.engines().map(Engine::device_name).collect();
    let lost = devices - left.iter().filter(|name| *name != "CPU").count();
    assert_eq!((warned.len(), later.len()), (lost, 0), "{fault:?} at {occasions:?}: {warned:?}");
    assert!(warned.iter().all(|warning| warning.contains("llvmpipe")), "{warned:?}");
    Some(left)
}

/// Occasions that always come. A pack takes a submission at least, but only one that is alone must be waited for.
fn losses() -> [(&'static Case, Fault, u64); 6] {
    static ONE_PACK: LazyLock<Case> = LazyLock::new(|| Case::new(&SMALL.program, 1));
    [
        (&SMALL, Fault::LostAtSubmit, 0),
        (&SMALL, Fault::LostAtSubmit, 5),
        (&SMALL, Fault::CancelledWork, 1),
        (&SMALL, Fault::CancelledWork, 4),
        (&ONE_PACK, Fault::LostAtWait, 0),
        (&ONE_PACK, Fault::TimeOut, 0),
    ]
}

#[test]
fn a_request_that_loses_its_only_device_finishes_on_the_cpu() {
    for (case, fault, at) in losses() {
        assert_eq!(survivors(case, &staged(), fault, at..at + 1).unwrap(), ["CPU"], "{fault:?} at {at}");
    }
}

#[test]
fn a_request_that_loses_one_of_two_devices_finishes_on_the_other_and_after_both_on_the_cpu() {
    for (case, fault, at) in losses().into_iter().skip(1).step_by(2) {
        let left = survivors(case, &two_devices(), fault, at..at + 1).unwrap();
        assert!(left.len() == 1 && left[0].contains("llvmpipe"), "{fault:?} at {at}: {left:?}");
    }
    assert_eq!(survivors(&SMALL, &two_devices(), Fault::LostAtSubmit, 3..u64::MAX).unwrap(), ["CPU"]);
}

#[test]
#[ignore = "slow; scripts/test --all runs it"]
fn a_device_may_be_lost_at_any_point_of_a_request() {
    for options in [vulkan(), two_devices().tiles(2)] {
        let struck =
            [Fault::LostAtSubmit, Fault::CancelledWork, Fault::LostAtWait, Fault::TimeOut].map(|fault| {
                let occasions = std::iter::successors(Some(0), |at| Some(at + 1 + at / 2));
                occasions.map_while(|at| survivors(&SMALL, &options, fault, at..at + 1)).count()
            });
        assert!(struck[0] >= 4 && struck[1] >= 4, "{struck:?}");
    }
}

#[test]
fn other_clients_of_a_lost_device_bootstrap_elsewhere() {
    let program = compiled(24);
    assert!(program.plan().bootstraps > 0);
    let [first, second, third] = [(); 3].map(|()| Case::new(&program, 1));
    let (faults, mut silence) = (Arc::<Faults>::default(), Silence::default());
    let server = first.server(&tools::with_faults(staged(), &faults), &mut silence);
    let earlier = server.with_keys(&second.keys).unwrap();
    server.engine().wait().unwrap();
    // Taking in bootstrapping keys uploads one of them.
    faults.arm(Fault::LostAtSubmit, 0..1);
    let (later, warned) = warnings(|| server.with_keys(&third.keys).unwrap());
    assert!(faults.disarm() && warned.len() == 1);
    for (case, server) in [(first, server), (second, earlier), (third, later)] {
        case.check(&server);
        assert_eq!(server.engine().device_name(), "CPU");
    }
}

#[test]
fn a_mismatch_or_a_stop_is_an_error_and_keeps_the_device() {
    let (faults, mut silence) = (Arc::<Faults>::default(), Silence::default());
    let server = SMALL.server(&tools::with_faults(vulkan().cross_check(true), &faults), &mut silence);
    SMALL.check(&server);
    faults.arm(Fault::CorruptResult, 0..u64::MAX);
    assert_refused(server.run(&SMALL.request), &["cross-check failed"]);
    assert!(faults.disarm());
    let stop = |progress: Progress| {
        if 2 * progress.done > progress.total { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    };
    assert!(server.run_with_progress(&SMALL.request, stop).is_err());
    SMALL.check(&server);
    assert!(server.engine().device_name().contains("llvmpipe"));
}

#[test]
fn a_budget_with_no_room_for_a_second_reply_takes_packs_one_at_a_time() {
    let x = Array::input("x", &[3]);
    let wide = x.matmul(Tensor::new(&[3, 40], random_values(120, 2)).unwrap());
    let builder = Program::builder(1e-2).insecure_degree(64).records(100_000).range(&x, -1, 1);
    let case = Case::new(&builder.output(&wide).compile().unwrap(), 2);
    // The dispatches of these requests, one after the other.
    let dispatches = |requests: &[Request], budget: u64| {
        let options = dry(vulkan().validate(false).memory_budget(budget));
        let server = Server::with_options(&case.program, &case.keys, &options).ok()?;
        requests
            .iter()
            .all(|request| server.run(request).is_ok())
            .then(|| server.engine().counters().dispatches)
    };
    let (parts, budgets) =
        (case.request.clone().split(), (1..512).map(|steps| steps << 12).collect::<Vec<u64>>());
    let budget = budgets[budgets.partition_point(|&budget| dispatches(&parts, budget).is_none())] / 14 * 15;
    // The second pack is begun, given up, and begun again.
    let (apart, together) =
        (dispatches(&parts, budget), dispatches(std::slice::from_ref(&case.request), budget));
    assert!(apart.is_some() && together > apart, "{apart:?} and {together:?} within {budget}");
}
