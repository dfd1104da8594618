//! Batches, in-place forms, hybrid key switching and matrices of ciphertexts.

use vulkhe::{Ciphertext, Dimensions, Plaintext};
use vulkhe_tests::fixture::{Session, assert_refused, random_values, staged, toy};

#[test]
fn a_batch_gives_its_items_own_results_and_one_item_is_broadcast() {
    let parameters = toy(64, &[60, 40, 40, 60]).build().unwrap();
    for session in Session::on_both(&parameters, &[]) {
        let (e, scale) = (&session.evaluator, parameters.scale());
        let inputs = [1.0, 2.0, 3.0].map(|value| session.encrypt(&[value], scale));
        let (batch, one) = (e.upload_batch(&inputs).unwrap(), session.upload(&[10.0]));
        let singly = inputs
            .iter()
            .map(|input| e.mul_lin_rs(&one, &e.upload(input).unwrap()).unwrap())
            .collect::<Vec<_>>();
        let together = e.mul_lin_rs(&one, &batch).unwrap();
        assert_eq!(
            e.start_download(&together).unwrap().wait().unwrap(),
            e.download_batch(&e.concat(&singly).unwrap()).unwrap()
        );
        session.assert_close(e.select(&together, 2..3), &[30.0], 1e-6);

        assert_refused(e.download(&batch), &["cannot be 3", "download_batch"]);
        assert_refused(e.add(&batch, &e.select(&batch, 0..2).unwrap()), &["3 and 2 items"]);
        assert_refused(e.select(&batch, 2..4), &["2..4", "batch of 3"]);
        assert_refused(e.upload_batch::<Ciphertext>(&[]), &["at least one"]);
        assert_refused(
            e.upload_batch(&[inputs[0].clone(), session.encrypt(&[1.0], 2.0 * scale)]),
            &["scales differ"],
        );
        assert_refused(e.concat(&[one, together]), &["levels 2 and 1"]);
    }
}

#[test]
fn in_place_forms_leave_clones_and_failed_operands_alone() {
    for session in Session::on_both(&toy(64, &[60, 40, 40, 60]).build().unwrap(), &[1]) {
        let (e, original) = (&session.evaluator, session.upload(&[1.0, 3.0]));
        let mut x = original.clone();
        e.add_in_place(&mut x, &original).unwrap();
        e.square_in_place(&mut x).unwrap();
        assert!(e.rotate_in_place(&mut x, 1).is_err());
        e.relinearize_in_place(&mut x).unwrap();
        e.rescale_in_place(&mut x).unwrap();
        e.rotate_in_place(&mut x, 1).unwrap();
        e.negate_in_place(&mut x).unwrap();
        session.assert_close(Ok(x), &[-36.0, 0.0], 1e-6);
        session.assert_close(original.with_scale(original.scale() / 2.0), &[2.0, 6.0], 1e-6);
    }
}

#[test]
fn hybrid_keys_work_at_every_level_and_hoist_exactly() {
    let parameters = toy(64, &[55, 40, 40, 40, 40, 40, 40, 50, 50, 50]).hybrid(3, 3).build().unwrap();
    for session in Session::on_both(&parameters, &[1, -2]) {
        let (e, mut expected) = (&session.evaluator, vec![0.9, -1.01, 0.5]);
        let mut x = session.upload(&expected);
        for _ in 0..parameters.top_level() {
            (x, expected) = (e.sqr_lin_rs(&x).unwrap(), expected.iter().map(|value| value * value).collect());
            session.assert_close(e.rotate(&x, 1), &expected[1..], 1e-7);
            for (hoisted, step) in e.rotate_many(&x, &[1, 0, -2]).unwrap().iter().zip([1, 0, -2]) {
                assert_eq!(e.download(hoisted).unwrap(), e.download(&e.rotate(&x, step).unwrap()).unwrap());
            }
        }
    }
}

#[test]
fn matrix_products_are_right_and_the_same_when_streamed_through_a_small_budget() {
    let (parameters, dimensions) =
        (toy(64, &[60, 40, 40, 60]).build().unwrap(), Dimensions { rows: 7, columns: 9, inner: 5 });
    let (scale, budget) = (parameters.scale(), 400 << 10);
    let [a, b, c] = [(35, 0), (45, 100), (63, 200)]
        .map(|(count, seed)| (seed..seed + count).map(|seed| random_values(32, seed)).collect::<Vec<_>>());
    let expected = |at: usize| {
        (0..32)
            .map(|slot| {
                c[at][slot] + (0..5).map(|k| a[at / 9 * 5 + k][slot] * b[k * 9 + at % 9][slot]).sum::<f64>()
            })
            .collect::<Vec<_>>()
    };
    for session in Session::on_both(&parameters, &[]) {
        let e = &session.evaluator;
        let encrypt = |matrix: &[Vec<f64>], scale| {
            matrix.iter().map(|slots| session.encrypt(slots, scale)).collect::<Vec<_>>()
        };
        let plain: Vec<_> =
            b.iter().map(|slots| Plaintext::encode(&parameters, slots, scale).unwrap()).collect();
        let (a, b, c) = (encrypt(&a, scale), encrypt(&b, scale), encrypt(&c, scale * scale));
        let [on_a, on_b, on_c] = [&a, &b, &c].map(|matrix| e.upload_batch(matrix).unwrap());
        let products = e.download_batch(&e.matmul(&on_a, &on_b, Some(&on_c), dimensions).unwrap()).unwrap();
        let plain_products = e
            .download_batch(
                &e.matmul(&on_a, &e.upload_batch(&plain).unwrap(), Some(&on_c), dimensions).unwrap(),
            )
            .unwrap();
        for results in [&products, &plain_products] {
            assert!(results.len() == 63 && results.iter().enumerate().all(|(at, result)| result.size() == 2 && session.error(result, &expected(at)) < 1e-7));
        }
        assert_refused(e.matmul(&on_a, &on_a, None, dimensions), &["items of B cannot be 35", "5 × 9"]);
        assert_refused(
            e.matmul(
                &on_a,
                &on_b,
                Some(&e.concat(&[on_a.clone(), e.select(&on_a, 0..28).unwrap()]).unwrap()),
                dimensions,
            ),
            &["scales differ"],
        );

        // The three matrices and the result are over half again this budget.
        let relin_key = session.secret.relin_key().unwrap();
        let tight = vulkhe::Evaluator::with_options(&parameters, &staged().memory_budget(budget))
            .unwrap()
            .with_relin_key(&relin_key)
            .unwrap();
        let whole =
            e.with_relin_key(&relin_key).unwrap().matmul_streamed(&a, &b, Some(&c), dimensions).unwrap();
        assert_eq!(tight.matmul_streamed(&a, &b, Some(&c), dimensions).unwrap(), whole);
        assert!(session.error(&whole[62], &expected(62)) < 1e-7);
        assert_eq!(tight.matmul_streamed(&a, &plain, Some(&c), dimensions).unwrap(), plain_products);
        assert!(tight.engine().counters().peak_bytes <= budget);
    }
}

#[test]
fn fused_sums_give_the_bytes_of_their_steps() {
    for session in Session::on_both(&toy(64, &[60, 40, 40, 60]).build().unwrap(), &[]) {
        let (e, x, y) = (&session.evaluator, session.upload(&[1.0, 3.0]), session.upload(&[0.5, -2.0]));
        let bytes = |value: vulkhe::Result<_>| e.download(&value.unwrap()).unwrap();
        let (sum, steps) =
            (e.dot(&[(&x, &y), (&y, &y)]).unwrap(), e.multiply_add(&x, &y, &e.square(&y).unwrap()));
        assert_eq!(bytes(Ok(sum.clone())), bytes(steps));
        assert_eq!(bytes(e.lin_rs(&sum)), bytes(e.rescale(&e.relinearize(&sum).unwrap())));
        session.assert_close(
            e.linear_combination(&[(&x, 2.0), (&y, -3.0)], 0.25, x.scale(), 1),
            &[0.75, 12.25],
            1e-6,
        );
        session.assert_close(
            e.linear_combination(&[(&x, 0.3), (&sum, 1.0)], 0.0, sum.scale(), 2),
            &[1.05, -1.1],
            1e-6,
        );

        assert_refused(e.linear_combination(&[(&x, 0.3)], 0.0, x.scale(), 2), &["0.3", "whole weight"]);
        assert_refused(e.linear_combination(&[(&x, f64::NAN)], 0.0, x.scale(), 2), &["NaN"]);
        assert_refused(
            e.linear_combination(&[(&e.mod_switch(&x).unwrap(), 1.0)], 0.0, x.scale(), 2),
            &["level"],
        );
        assert_refused(e.dot(&[(&x, &y), (&x, &y.with_scale(4.0).unwrap())]), &["scales differ"]);
    }
}
