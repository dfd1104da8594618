//! Choosing devices and plans, and what is kept between processes.

use vulkhe_engine::{Device, DeviceKind, Engine, Error, Options, Plan, tools};
use vulkhe_tests::fixture::{Rig, Silence, assert_refused, vulkan};

#[test]
fn a_software_driver_is_taken_only_when_asked_for() {
    let (ring, devices) = (Rig::new(64).ring, vulkhe_engine::devices().unwrap());
    let tiles = Engine::open(&ring, &Options::new().device(Device::Auto)).unwrap().tiles();
    assert_eq!(tiles.is_empty(), devices.iter().all(|device| device.kind == DeviceKind::Software));
    assert_eq!(
        Engine::open(&ring, &vulkan()).unwrap().tiles()[0].device.kind,
        devices.iter().map(|device| device.kind).min().unwrap()
    );
}

#[test]
fn bad_settings_are_refused_by_name() {
    let rig = Rig::new(64);
    let open = |options: Options| Engine::open(&rig.ring, &options);
    assert_refused(open(vulkan().device(Device::Indices(vec![99]))), &["no Vulkan device 99"]);
    assert_refused(open(vulkan().device(Device::Indices(vec![0, 0]))), &["[0, 0]", "different"]);
    assert_refused(open(vulkan().tiles(0)), &["tiles", "1 to 16"]);
    assert_refused(open(vulkan().memory_budget(100)), &["out of device memory", "budget of 100"]);
    assert_refused("gpu".parse::<Device>(), &["\"gpu\"", "auto, cpu, vulkan"]);
    assert_eq!(" 1, 0".parse(), Ok(Device::Indices(vec![1, 0])));

    let mut unreduced = rig.pairs(1, 1);
    unreduced.words_mut()[70] = u64::MAX;
    let [first, second] = [(); 2].map(|()| open(vulkan()).unwrap());
    assert_refused(first.upload(&unreduced), &["prime 1, index 6"]);
    let x = first.upload(&rig.pairs(1, 1)).unwrap();
    assert_eq!(
        (second.ntt(&x).unwrap_err(), second.download(&x).unwrap_err()),
        (Error::ForeignBatch, Error::ForeignBatch)
    );
}

#[test]
fn a_tuned_plan_is_used_and_damaged_files_are_ignored() {
    let (ring, mut silence, folder) = (Rig::new(64).ring, Silence::default(), tempfile::tempdir().unwrap());
    let options = vulkan().cache_dir(Some(folder.path().into()));
    let mut tile = |options: &Options| silence.open(&ring, options).tiles().remove(0);
    let (default, tuned) = (tile(&options), "inner=4,outer=4,block=0".parse::<Plan>().unwrap());
    tools::save_plan(&options, &default.device, tuned).unwrap();
    assert_eq!((tile(&options).plan, tile(&options.clone().plan(default.plan)).plan), (tuned, default.plan));

    let files: Vec<_> =
        std::fs::read_dir(folder.path()).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert_eq!(files.len(), 2, "a plan and a pipeline cache");
    for file in files {
        let mut bytes = std::fs::read(&file).unwrap();
        *bytes.last_mut().unwrap() ^= 1;
        std::fs::write(file, bytes).unwrap();
    }
    assert_eq!(tile(&options).plan, default.plan);
    // A folder that cannot be written costs only the cache.
    assert_eq!(tile(&vulkan().cache_dir(Some("/dev/null/cache".into()))).plan, default.plan);
}
