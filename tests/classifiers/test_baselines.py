import json

import numpy as np
import pytest
from distributed import Client
from scipy.special import gammaln, logsumexp

import vbwmm_dask as vb
from tests.reference.draws import wishart
from vbwmm_dask.classifiers.methods import METHODS, make_classifier
from vbwmm_dask.model.decomposition import zone_of

BASELINES = ["h-alpha-wishart", "h-a-alpha-wishart", "standard-wishart", "relaxed-wishart"]
BASELINES += ["freeman-durden-wishart"]


@pytest.fixture(scope="module")
def fields():
    scene, truth = vb.simulate((120, 130), looks=[6, 12, 24], field_size=30)
    return scene.compute(), truth.compute()


def plain_kmeans(matrices, labels, n_passes):
    for _ in range(n_passes):
        means = np.array([matrices[labels == k].mean(axis=0) for k in np.unique(labels)])
        traces = np.einsum("kij,yxji->yxk", np.linalg.inv(means), matrices).real
        labels = (traces + np.linalg.slogdet(means)[1]).argmin(axis=-1)
    return labels


@pytest.mark.parametrize("anisotropy", [False, True])
def test_h_alpha_wishart_is_plain_wishart_kmeans(fields, anisotropy):
    scene, _ = fields
    images, matrices = vb.h_a_alpha(scene).compute(), scene.values.astype(complex)
    expected = plain_kmeans(matrices, zone_of(images.entropy.values, images.alpha.values), 3)
    if anisotropy:
        expected = plain_kmeans(matrices, expected + 8 * (images.anisotropy.values > 0.5), 3)
    model = vb.HAlphaWishart(anisotropy=anisotropy, max_iter=3)
    labels = model.fit_predict(vb.open_scene(scene, chunks=50))
    assert vb.evaluate(labels, expected + 1).accuracy > 0.999
    assert model.n_iter_ == 3 * (1 + anisotropy)
    np.testing.assert_allclose(model.shares_, np.bincount(labels.values.ravel())[1:] / labels.size)


def test_h_alpha_wishart_warns_only_if_asked_to_converge(fields):
    assert not vb.HAlphaWishart(max_iter=2).fit(fields[0]).converged_
    with pytest.warns(vb.ConvergenceWarning):
        vb.HAlphaWishart(max_iter=2, tol=1e-9).fit(fields[0])


@pytest.mark.parametrize(("anisotropy", "polsarpro"), [(False, 0.447), (True, 0.598)])
def test_flevoland_scores_as_in_polsarpro(data, anisotropy, polsarpro):
    scene = vb.open_scene(data / "flevoland" / "T3")
    labels = vb.HAlphaWishart(anisotropy=anisotropy, filter="boxcar:5").fit_predict(scene)
    scores = vb.evaluate(labels, data / "flevoland" / "Label_Flevoland_15cls.mat")
    assert scores.accuracy == pytest.approx(polsarpro, abs=0.02)
    assert scores.n_clusters == 8 * (1 + anisotropy)


def test_relaxed_wishart_finds_the_classes_and_their_looks(fields):
    model = vb.WishartEM().fit(fields[0])
    assert vb.evaluate(model.predict(fields[0]), fields[1]).accuracy > 0.99
    assert model.looks_ == pytest.approx([6, 12, 24], rel=0.03)


@pytest.mark.parametrize("kind", [{}, {"dim": 2}, {"dim": 2, "intensity": True}])
def test_standard_wishart_finds_the_classes_and_one_number_of_looks(kind):
    scene, truth = vb.simulate(120, n_classes=4, looks=20, field_size=30, **kind)
    model = vb.WishartEM(relaxed=False).fit(scene)
    assert model.looks_ == pytest.approx([20] * 4, rel=0.03)
    assert len({*model.looks_}) == 1
    assert vb.evaluate(model.predict(scene), truth).accuracy > 0.95


def test_unequal_looks_give_standard_wishart_no_copies_of_a_class(fields):
    model = vb.WishartEM(relaxed=False).fit(fields[0])
    assert len(np.unique(model.predict(fields[0]))) == model.n_classes_
    assert model.predict_proba(fields[0]).max(["y", "x"]).min() > 0.5


def test_one_wishart_stays_one_class():
    assert vb.WishartEM().fit(wishart(np.random.default_rng(0), (70, 70), 5)).n_classes_ == 1


def test_em_climbs_to_the_likelihood_of_its_result():
    scene, _ = vb.simulate(80, n_classes=3, looks=4, field_size=20)
    model = vb.WishartEM(tol=1e-6, max_iter=300).fit(scene)
    assert len(model.lower_bounds_) > 2
    assert np.diff(model.lower_bounds_).min() > -1e-5

    matrices, looks = scene.values.astype(complex), model.looks_
    traces = np.einsum("kij,yxji->yxk", np.linalg.inv(model.means_), matrices).real
    log_densities = (
        3 * looks * np.log(looks)
        + (looks - 3) * np.linalg.slogdet(matrices)[1][..., None]
        - looks * (traces + np.linalg.slogdet(model.means_)[1])
        - 3 * np.log(np.pi)
        - sum(gammaln(looks - i) for i in range(3))
    )
    expected = logsumexp(log_densities, axis=-1, b=model.shares_).mean()
    assert model.lower_bounds_[-1] == pytest.approx(expected, abs=1e-3)


def test_the_options_of_the_test_steer_the_number_of_classes():
    scene = vb.simulate(120, n_classes=3, texture=10, field_size=30)[0].compute()

    def count(**options):
        return vb.WishartEM(**options).fit(scene).n_classes_

    assert count(subsample=200) < count(subsample=5000)
    assert count(confidence_level=0.99999) < count(confidence_level=0.5)
    assert count(max_classes=2) == 2


@pytest.mark.parametrize("method", BASELINES)
def test_chunks_have_no_say_and_gaps_stay_empty(fields, method):
    scene = fields[0].copy()
    scene[:45, :45] = np.nan
    whole, cut = (
        make_classifier(method, filter="boxcar:3").fit_predict(vb.open_scene(scene, chunks=chunks))
        for chunks in (200, (43, 37))
    )
    assert np.mean(whole.values == cut.values) > 0.999
    np.testing.assert_array_equal(cut == 0, np.isnan(scene.values[..., 0, 0]))


@pytest.mark.parametrize("method", BASELINES)
@pytest.mark.parametrize("kind", ["constant", "tiny", "singular"])
def test_degenerate_scenes_give_a_full_map(method, kind):
    random = np.random.default_rng(0)
    matrices = {
        "constant": np.broadcast_to(wishart(random, (), 9), (20, 20, 3, 3)),
        "tiny": wishart(random, (1, 3), 9),
        "singular": wishart(random, (40, 40), 1),
    }[kind]
    model = make_classifier(method, filter="none").fit(matrices)
    assert model.predict(matrices).values.min() >= 1
    assert np.isfinite(model.looks_).all()


@pytest.mark.parametrize("method", METHODS)
def test_every_method_is_saved_and_loaded(fields, method, tmp_path):
    model = make_classifier(method).fit(fields[0])
    model.save(tmp_path / "model.json")
    loaded = vb.load(tmp_path / "model.json")
    assert repr(loaded) == repr(model)
    np.testing.assert_array_equal(loaded.predict(fields[0]), model.predict(fields[0]))


@pytest.mark.parametrize(
    ("method", "stop"),
    [("h-a-alpha-wishart", n) for n in (2, 4, 6)]
    + [("relaxed-wishart", 1), ("freeman-durden-wishart", 2)],
)
def test_an_interrupted_fit_resumes_to_the_same_model(fields, method, stop, tmp_path):
    def interrupt(step):
        if step.stage == "fit" and step.iteration == stop:
            raise KeyboardInterrupt

    model, steps = make_classifier(method, max_iter=4), []
    with pytest.raises(KeyboardInterrupt):
        model.fit(fields[0], progress=interrupt, checkpoint=tmp_path)
    model.fit(fields[0], progress=steps.append, checkpoint=tmp_path)
    assert next(s.iteration for s in steps if s.stage == "fit" and s.iteration) == stop + 1
    assert not any(step.stage == "search" for step in steps)
    straight = make_classifier(method, max_iter=4).fit(fields[0])
    np.testing.assert_array_equal(model.means_, straight.means_)


def test_a_damaged_checkpoint_is_refused(fields, tmp_path):
    vb.WishartEM().fit(fields[0], checkpoint=tmp_path)
    saved = json.loads((tmp_path / "checkpoint.json").read_text())
    saved["state"]["sums"][0][-2] = 0
    (tmp_path / "checkpoint.json").write_text(json.dumps(saved))
    with pytest.raises(vb.InputError, match="damaged"):
        vb.WishartEM().fit(fields[0], checkpoint=tmp_path)


def test_a_cluster_gives_what_threads_give():
    scene, truth = vb.simulate(90, n_classes=3, field_size=30, chunks=50)

    def results():
        models = [make_classifier(name) for name in ("h-a-alpha-wishart", "relaxed-wishart")]
        looks = vb.estimate_looks(scene, truth)
        return [*(m.fit(scene).looks_ for m in models), looks.class_ml, looks.class_wmlc]

    local, loopback = results(), {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, threads_per_worker=1, **loopback):
        for remote, expected in zip(results(), local, strict=True):
            np.testing.assert_allclose(remote, expected, rtol=1e-6)


def test_wmm_fixes_the_looks_at_the_scenes_or_the_users():
    scene, _ = vb.simulate(120, n_classes=3, looks=9)
    for method in ("wmm", "svwmm"):
        (looks,) = {*make_classifier(method).fit(scene).looks_}
        assert looks == pytest.approx(9, rel=0.1)
    assert {*make_classifier("wmm", fixed_looks=7).fit(scene).looks_} == {7}


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("kmeans", {}, "'kmeans' is unknown.*svvbwmm"),
        ("h-alpha-wishart", {"n_classes": 4}, "no option n_classes.*use svvbwmm"),
        ("svvbwmm", {"subsample": 400}, "no option subsample.*standard-wishart"),
        ("vbwmm", {"spatial": True}, "no option spatial"),
        ("wmm", {"b0": 2}, "no option b0"),
        ("relaxed-wishart", {"confidence_level": 95}, "confidence_level is 95"),
    ],
)
def test_what_a_method_lacks_is_refused_by_name(method, options, message):
    with pytest.raises(vb.InputError, match=message):
        make_classifier(method, **options)


@pytest.mark.parametrize("estimator", [vb.HAlphaWishart, vb.FreemanDurdenWishart])
def test_bands_of_power_are_k_means_classes_too(estimator):
    """Each pixel goes to the nearest band by the Wishart distance, whatever the classes' looks."""
    scene = vb.simulate(60, looks=[40, 6, 12], field_size=20)[0].compute()
    model = estimator(max_iter=100).fit(scene)
    cut = model.cut(3 * model.n_components_)
    traces = np.einsum("kij,yxji->yxk", np.linalg.inv(cut.means_), scene.values).real
    distances = traces + np.linalg.slogdet(cut.means_)[1]
    labels = cut.predict(scene).values - 1
    if estimator is vb.FreemanDurdenWishart:
        mechanisms = np.empty(cut.n_classes_, object)
        mechanisms[cut.component_labels_ - 1] = cut.component_mechanisms_
        distances[mechanisms[labels][..., None] != mechanisms] = np.inf
    assert np.mean(labels == distances.argmin(axis=-1)) > 0.995
