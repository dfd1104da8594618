"""Every record takes the path that its library gives it."""

import lightgbm
import numpy as np
import onnx
import onnxruntime
import pytest
import vulkhe
import xgboost
from conftest import assert_within, encrypted, refusal, toy
from onnx import helper
from sklearn import base, ensemble, tree
from tables import check, hard_records, loans, numbers

XGB = {"n_estimators": 4, "max_depth": 3, "n_jobs": 1}
LGB = {"n_estimators": 4, "num_leaves": 6, "min_child_samples": 4, "n_jobs": 1, "verbose": -1}
# Each with its classes, and whether it takes missing values.
MODELS = [
    (tree.DecisionTreeClassifier(), 3, True),
    (tree.DecisionTreeRegressor(max_depth=1), 0, True),
    (tree.ExtraTreeRegressor(max_leaf_nodes=40), 0, True),
    (ensemble.RandomForestClassifier(3, max_depth=4), 2, True),
    (ensemble.ExtraTreesRegressor(3, max_depth=3), 0, True),
    (ensemble.BaggingClassifier(tree.DecisionTreeClassifier(max_depth=2), 3, max_features=2), 3, False),
    (ensemble.AdaBoostClassifier(n_estimators=5), 2, False),
    (ensemble.AdaBoostClassifier(n_estimators=5), 3, False),
    (ensemble.GradientBoostingClassifier(n_estimators=3), 3, False),
    (ensemble.GradientBoostingClassifier(n_estimators=3, loss="exponential"), 2, False),
    (ensemble.GradientBoostingRegressor(n_estimators=4, loss="huber"), 0, False),
    (ensemble.HistGradientBoostingClassifier(max_iter=4), 2, True),
    (ensemble.HistGradientBoostingRegressor(max_iter=4, loss="poisson"), 4, True),
    (ensemble.IsolationForest(n_estimators=3, max_samples=16, max_features=3), 0, True),
    (xgboost.XGBClassifier(**XGB), 2, True),
    (xgboost.XGBClassifier(**XGB, objective="multi:softmax", tree_method="exact"), 4, True),
    (xgboost.XGBRegressor(**XGB, booster="dart", rate_drop=0.5, base_score=3.0), 0, True),
    (xgboost.XGBRegressor(**XGB, objective="count:poisson", missing=0.0), 4, True),
    (xgboost.XGBRFClassifier(**XGB), 3, True),
    (lightgbm.LGBMClassifier(**LGB, sigmoid=0.7), 2, True),
    (lightgbm.LGBMClassifier(**LGB, use_missing=False), 3, True),
    (lightgbm.LGBMClassifier(**LGB, objective="multiclassova", zero_as_missing=True), 3, True),
    (lightgbm.LGBMRegressor(**LGB, boosting_type="rf", subsample=0.5, subsample_freq=1), 0, True),
    (lightgbm.LGBMRegressor(**LGB, objective="tweedie"), 4, True),
]


def results(model, records):
    method = next(name for name in ["predict_proba", "decision_function", "predict"] if hasattr(model, name))
    return getattr(model, method)(records)


@pytest.mark.parametrize("seed", range(len(MODELS)), ids=lambda seed: type(MODELS[seed][0]).__name__)
def test_a_model_needs_no_samples_and_is_right_at_thresholds_gaps_and_far_away(seed):
    model, classes, gaps = MODELS[seed]
    x, y = numbers(seed, classes, gaps=gaps)
    model = base.clone(model).set_params(random_state=seed).fit(x, y)
    records = hard_records(x, gaps, 600)
    program = check(model, None, records, results(model, records))
    assert program.plan.isolates_records and not any(own.gap for own in program.plan.functions)
    if not gaps and not isinstance(model, ensemble.BaggingClassifier):
        refusal(vulkhe.InputError, lambda: program.simulate([np.nan, 0, 0, 0]), "missing")


@pytest.mark.parametrize("records, degree", [(1, 64), (1, 2048), (4, 256), (32, 64), (500, 128)])
@pytest.mark.parametrize(
    "model", [xgboost.XGBRegressor(**XGB), lightgbm.LGBMRegressor(**LGB)], ids=["32", "64"]
)
def test_every_layout_is_exact(model, records, degree):
    x, y = numbers(records, 0, columns=5, gaps=True)
    model, hard = base.clone(model).fit(x, y), hard_records(x, True, 24)
    program = toy(model, records=records, insecure_degree=degree)
    assert_within(encrypted(program, hard), model.predict(hard))


def test_a_path_of_forty_turns_and_a_tree_with_none():
    x = np.arange(41.0)[:, None]
    deep = tree.DecisionTreeClassifier().fit(x, np.arange(41) % 2)
    assert deep.get_depth() == 40
    check(deep, None, x[::-1], deep.predict_proba(x[::-1]))
    level = ensemble.RandomForestRegressor(2).fit(x, np.full(41, 7.0))
    check(level, None, x, level.predict(x))


def test_a_library_that_rounds_by_more_than_the_tolerance_gets_a_warning():
    x, y = numbers(0)
    prices = xgboost.XGBRegressor(**XGB).fit(x, 3e5 + 1e5 * y)
    with pytest.warns(UserWarning, match="rounds its own results"):
        toy(prices, tolerance=1e-3)


def test_the_interface_does_not_depend_on_thresholds_or_on_which_columns_are_used():
    x, y = numbers(0, 0)
    model = tree.DecisionTreeRegressor(max_depth=3, random_state=0)
    fitted = [base.clone(model).fit(data, y) for data in (x, x[:, ::-1] * 3.7 + 1)]
    first, second = (toy(own, records=1).interface for own in fitted)
    assert first.to_bytes() == second.to_bytes()


def test_boosters_files_and_early_stopping(tmp_path):
    x, y = numbers(1, gaps=True)
    records, held_out = hard_records(x, True), (x[:40], 1 - y[:40])
    stopped = xgboost.XGBClassifier(**XGB | {"n_estimators": 9}, early_stopping_rounds=3).fit(
        x, y, eval_set=[held_out], verbose=False
    )
    booster = stopped.get_booster()
    assert stopped.best_iteration + 1 < booster.num_boosted_rounds()
    check(stopped, None, records, stopped.predict_proba(records))
    for name in ["model.json", "model.ubj"]:
        booster.save_model(tmp_path / name)
    for model in [booster, tmp_path / "model.json", str(tmp_path / "model.ubj")]:
        assert_within(toy(model).simulate(records), booster.predict(xgboost.DMatrix(records)))

    callbacks, data = [lightgbm.early_stopping(2, verbose=False)], lightgbm.Dataset(x, y)
    settings = {"objective": "binary", "verbose": -1, "num_leaves": 5, "num_threads": 1}
    light = lightgbm.train(
        settings, data, 9, [lightgbm.Dataset(*held_out)], callbacks=callbacks, keep_training_booster=True
    )
    assert light.best_iteration < light.num_trees()
    light.save_model(tmp_path / "model.txt")
    for model in [light, tmp_path / "model.txt"]:
        assert_within(toy(model).simulate(records), light.predict(records))
    text = (tmp_path / "model.txt").read_text()
    (tmp_path / "model.txt").write_text(text.replace("\n", "  \n"))
    assert_within(toy(tmp_path / "model.txt").simulate(records), light.predict(records))
    for damaged in [text[: text.rindex("Tree=")], text.replace("leaf_value=", "leaf=")]:
        (tmp_path / "model.txt").write_text(damaged)
        refusal(vulkhe.InputError, lambda: toy(tmp_path / "model.txt"), "no model of LightGBM")
    (tmp_path / "model.json").write_text('{"learner": 3}')
    refusal(vulkhe.InputError, lambda: toy(tmp_path / "model.json"), "no model of XGBoost")


@pytest.mark.parametrize("has_samples", [True, False])
@pytest.mark.parametrize(
    "model",
    [
        xgboost.XGBClassifier(**XGB, enable_categorical=True, max_cat_to_onehot=2),
        lightgbm.LGBMClassifier(**LGB, min_data_per_group=2, cat_smooth=1, max_cat_to_onehot=2),
        ensemble.HistGradientBoostingClassifier(max_iter=4, min_samples_leaf=4),
    ],
    ids=lambda model: type(model).__name__,
)
def test_categorical_splits(model, has_samples):
    frame, y = loans()
    frame = frame.drop(columns="name").astype(dict.fromkeys(["job", "home", "branch"], "category"))
    model = base.clone(model).fit(frame, y)
    program = check(model, frame if has_samples else None, frame, model.predict_proba(frame))
    assert set(program.interface.categories["job"]) == set(frame.job.dropna())
    strange = frame[:8].assign(job=frame.job[:8].cat.add_categories("spy").where(frame.age[:8] > 50, "spy"))
    if isinstance(model, xgboost.XGBClassifier):
        refusal(vulkhe.InputError, lambda: program.simulate(strange), "unknown category 'spy'", "'job'")
    else:
        assert_within(program.simulate(strange), model.predict_proba(strange))


def test_categories_given_as_codes():
    random = np.random.default_rng(0)
    x = random.integers(0, 7, (300, 2)).astype(float)
    y = np.isin(x[:, 0], [0, 2, 3]) + np.isin(x[:, 1], [1, 6]) / 2
    records = random.choice([*range(-2, 10), -0.5, 0.5, 2.9, np.nan, 1e6], (200, 2))
    models = [
        xgboost.XGBRegressor(**XGB, enable_categorical=True, feature_types=["c", "c"]).fit(x, y),
        lightgbm.LGBMRegressor(**LGB, min_data_per_group=2).fit(x, y, categorical_feature=[0, 1]),
        ensemble.HistGradientBoostingRegressor(max_iter=3, categorical_features=[0, 1]).fit(x, y),
    ]
    for model in models:
        check(model, None, records, model.predict(records))


@pytest.mark.parametrize(
    "model, classes",
    [
        (tree.DecisionTreeClassifier(max_depth=3), 4),
        (ensemble.RandomForestClassifier(2, max_samples=16, random_state=0), 3),
        (xgboost.XGBClassifier(**XGB), 2),
        (lightgbm.LGBMClassifier(**LGB), 3),
    ],
    ids=["tree", "ties", "xgboost", "lightgbm"],
)
def test_a_label_is_the_index_of_the_class_and_nothing_else(model, classes):
    x, y = numbers(3, classes)
    model = base.clone(model).fit(x, y)
    program = toy(model, output="label", records=16)
    assert program.interface.output_shapes == ((),)
    assert np.array_equal(program.simulate(x), model.predict(x))
    assert np.array_equal(encrypted(program, x[:16]), model.predict(x[:16]))


def onnx_model(node, outputs, version, kind=onnx.TensorProto.FLOAT, before=(), constants=()):
    graph = helper.make_graph(
        [*before, node],
        "trees",
        [helper.make_tensor_value_info("x", kind, [None, 2])],
        [onnx.ValueInfoProto(name=name) for name in outputs],
        constants,
    )
    return helper.make_model(
        graph,
        opset_imports=[helper.make_opsetid("", 21), helper.make_opsetid("ai.onnx.ml", version)],
        ir_version=10,
    )


def check_onnx(model, dtype=np.float32):
    records = np.random.default_rng(0).choice([-1, -0.0, 0.1, np.float32(0.1), 0.5, 2, 3, np.nan], (120, 2))
    session = onnxruntime.InferenceSession(model.SerializeToString())
    check(model, None, records, session.run(None, {"x": records.astype(dtype)})[-1])


@pytest.mark.parametrize("mode", ["LEQ", "LT", "GTE", "GT", "EQ", "NEQ"])
def test_onnx_ensembles(mode):
    nodes = {
        "nodes_treeids": [0] * 5 + [1] * 3,
        "nodes_nodeids": [0, 1, 2, 3, 4, 0, 1, 2],
        "nodes_featureids": [0, 1, 0, 0, 0, 1, 0, 0],
        "nodes_modes": [f"BRANCH_{mode}"] * 2 + ["LEAF"] * 3 + [f"BRANCH_{mode}", "LEAF", "LEAF"],
        "nodes_values": [0.1, 2.0, 0, 0, 0, 0.0, 0, 0],
        "nodes_truenodeids": [1, 3, 0, 0, 0, 1, 0, 0],
        "nodes_falsenodeids": [2, 4, 0, 0, 0, 2, 0, 0],
        "nodes_missing_value_tracks_true": [1, 0, 0, 0, 0, 0, 0, 0],
    }

    def leaves(prefix, ids, weights):
        names = [f"{prefix}_{key}" for key in ["treeids", "nodeids", "ids", "weights"]]
        return dict(zip(names, [[0, 0, 0, 1, 1], [2, 3, 4, 1, 2], ids, weights], strict=True))

    signed, shares = [0.5, -1.0, 2.0, 0.25, -3.0], [0.1, 0.2, 0.4, 0.5, 0.3]
    options = {"n_targets": 2, "base_values": [1.0, 2.0], "aggregate_function": "AVERAGE"} | leaves(
        "target", [0, 0, 0, 1, 1], signed
    )
    check_onnx(
        onnx_model(
            helper.make_node("TreeEnsembleRegressor", ["x"], ["y"], domain="ai.onnx.ml", **nodes, **options),
            ["y"],
            3,
        )
    )
    labels, ids, weights, transform, start = {
        "LEQ": ([0, 1], [0] * 5, shares, "NONE", None),
        "LT": ([0, 1], [0] * 5, signed, "LOGISTIC", [0.3]),
        "GTE": ([0, 1, 2], [0, 1, 2, 1, 0], signed, "SOFTMAX", [0.1, 0.2, 0.3]),
        "GT": ([0, 1, 2], [0, 1, 0, 2, 0], shares, "NONE", None),
        "EQ": ([0, 1], [0] * 5, signed, "LOGISTIC", None),
        "NEQ": ([0, 1, 2], [0, 1, 2, 1, 0], signed, "LOGISTIC", None),
    }[mode]
    options = {"classlabels_int64s": labels, "post_transform": transform, "base_values": start} | leaves(
        "class", ids, weights
    )
    node = helper.make_node(
        "TreeEnsembleClassifier", ["x"], ["label", "y"], domain="ai.onnx.ml", **nodes, **options
    )
    check_onnx(onnx_model(node, ["label", "y"], 3))


def test_the_newer_onnx_ensemble_with_sets_and_doubles():
    def tensor(values, dtype=float):
        return onnx.numpy_helper.from_array(np.array(values, dtype))

    node = helper.make_node(
        "TreeEnsemble",
        ["x"],
        ["y"],
        domain="ai.onnx.ml",
        n_targets=2,
        tree_roots=[0, 2],
        nodes_modes=tensor([0, 6, 1], np.uint8),
        nodes_featureids=[0, 1, 1],
        nodes_splits=tensor([0.1, 0, 0.5]),
        nodes_truenodeids=[1, 0, 3],
        nodes_trueleafs=[0, 1, 1],
        nodes_falsenodeids=[2, 1, 4],
        nodes_falseleafs=[1, 1, 1],
        membership_values=tensor([0.5, 3, np.nan]),
        leaf_targetids=[0, 1, 0, 1, 0],
        leaf_weights=tensor([1, 2, 4, 8, 16]),
    )
    check_onnx(onnx_model(node, ["y"], 5, onnx.TensorProto.DOUBLE), np.float64)


@pytest.mark.parametrize("marker", [np.nan, 0.1])
def test_an_onnx_ensemble_behind_an_imputer_and_scalers(marker):
    def model(last):
        ml = {"domain": "ai.onnx.ml"}
        before = [
            helper.make_node(
                "Imputer", ["x"], ["a"], replaced_value_float=marker, imputed_value_floats=[3.0, -1.0], **ml
            ),
            helper.make_node("Scaler", ["a"], ["b"], offset=[0.1, 0.5], scale=[-0.3, 7.0], **ml),
            helper.make_node(last, ["b", "shift"], ["c"]),
        ]
        edge = (np.float32(0.5) - np.float32(0.1)) * np.float32(-0.3) + np.float32(0.7)
        nodes = {
            "nodes_treeids": [0] * 5,
            "nodes_nodeids": [0, 1, 2, 3, 4],
            "nodes_featureids": [0, 1, 0, 0, 0],
            "nodes_modes": ["BRANCH_LEQ", "BRANCH_LT", "LEAF", "LEAF", "LEAF"],
            "nodes_values": [float(edge), -4.0, 0, 0, 0],
            "nodes_truenodeids": [1, 3, 0, 0, 0],
            "nodes_falsenodeids": [2, 4, 0, 0, 0],
            "target_treeids": [0] * 3,
            "target_nodeids": [2, 3, 4],
            "target_ids": [0] * 3,
            "target_weights": [1.0, 2.0, 3.0],
        }
        node = helper.make_node("TreeEnsembleRegressor", ["c"], ["y"], n_targets=1, **nodes, **ml)
        shift = onnx.numpy_helper.from_array(np.float32([0.7, 0.0]), "shift")
        return onnx_model(node, ["y"], 3, before=before, constants=[shift])

    check_onnx(model("Add"))
    refusal(vulkhe.UnsupportedError, lambda: toy(model("Pow")), "Pow beside its trees")
