//! Several tiles and several devices give the bytes of one.

use vulkhe_engine::{Batch, Device, DeviceBatch, Engine, Error, Op, Options};
use vulkhe_tests::fixture::{Rig, Silence, staged, vulkan};

/// The indices of the devices whose names contain each of `names`, all different.
pub fn find(names: [&str; 2]) -> Device {
    let (devices, mut indices) = (vulkhe_engine::devices().unwrap(), Vec::new());
    for name in names {
        let found =
            devices.iter().find(|device| device.name.contains(name) && !indices.contains(&device.index));
        indices.push(
            found
                .unwrap_or_else(|| {
                    panic!("this needs the devices {names:?}; `scripts/test --all rust` sets them up")
                })
                .index,
        );
    }
    Device::Indices(indices)
}

/// Items change tiles at every step: by broadcast, by gathering, and in a matrix product.
fn circuit(rig: &Rig, engine: &Engine) -> Result<Batch, Error> {
    let (many, one) = (engine.upload(&rig.pairs(24, 1))?, engine.upload(&rig.pairs(1, 2))?);
    let computed_one = engine.run(&rig.product(&one, &engine.upload(&rig.pairs(1, 3))?, false))?;
    let products = engine.run(&rig.product(&many, &computed_one, false))?;
    let turned: DeviceBatch =
        engine.run(&Op::Gather(vec![(&products, 15..24), (&one, 0..1), (&products, 0..14)]))?;
    let squares = engine.run(&Op::MatMul { left: &turned, right: &many, addend: Some(&one), inner: 4 })?;
    engine.download(&engine.run(&Op::DivideRound(&squares))?)
}

fn check(options: &Options) -> (Engine, Silence) {
    let (rig, mut silence) = (Rig::new(64), Silence::default());
    let expected =
        circuit(&rig, &Engine::open(&rig.ring, &Options::new().device(Device::Cpu)).unwrap()).unwrap();
    let engine = silence.open(&rig.ring, options);
    // The second round reuses buffers that other tiles have used.
    (0..2).for_each(|_| assert_eq!(circuit(&rig, &engine).unwrap(), expected));
    assert!((engine.tiles().iter().map(|tile| tile.share).sum::<f64>() - 1.0).abs() < 1e-9);
    (engine, silence)
}

#[test]
fn tiles_of_one_device_wait_for_each_other_on_the_device_and_share_keys() {
    for tiles in [1, 2, 3, 7] {
        for options in [vulkan(), staged()] {
            let counters = check(&options.tiles(tiles)).0.counters();
            // Eight of the waits are the opening self-test's, and two the downloads'.
            assert_eq!(
                (counters.semaphore_waits > 0, counters.host_waits, counters.key_uploads),
                (tiles > 1, 10, 1)
            );
        }
    }
}

fn check_shared(names: [&str; 2]) {
    for options in [vulkan(), staged().tiles(2)] {
        let (engine, _silence) = check(&options.device(find(names)));
        let tiles = engine.tiles();
        assert!(
            tiles[0].device.index != tiles[tiles.len() - 1].device.index
                && tiles.iter().all(|tile| tile.share > 0.0)
        );
        // A device that measured far slower may get none of so few items.
        let is_lopsided = tiles.iter().any(|tile| tile.share * (tiles.len() as f64) < 0.1);
        assert!(engine.counters().key_uploads == 2 || is_lopsided, "{tiles:?}");
    }
}

#[test]
fn several_devices_each_get_a_share_and_one_copy_of_the_key() {
    check_shared(["llvmpipe", "llvmpipe"]);
}

#[test]
#[ignore = "needs SwiftShader; scripts/test --all runs it"]
fn devices_of_different_drivers_work_together() {
    check_shared(["llvmpipe", "SwiftShader"]);
}
