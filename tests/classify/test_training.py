import io
import pickle
import re
from dataclasses import replace

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from benchmarks.physics_classifier import decoded
from qstream.auc import auc_difference
from qstream.classify import network, open_classifier
from qstream.classify.model import shipped_model
from qstream.classify.train import __main__ as rebuild
from qstream.classify.train.dataset import Dataset
from qstream.classify.train.descent import Layers, classifier_objective
from qstream.classify.train.own import train_on
from qstream.cli.commands.train import training_text
from qstream.cli.entry import main
from qstream.errors import InputError
from qstream.events.batch import LABEL_NAMES
from qstream.notices import Notices
from qstream.settings import Settings


def write_csv(path, batch):
    lines = zip(batch.owner, batch.x, batch.y, batch.z, batch.charge, batch.time, batch.label[batch.owner])
    rows = (",".join(map(str, line[:-1])) + "," + LABEL_NAMES[line[-1]] for line in lines)
    path.write_text("event_id,x,y,z,charge,time,label\n" + "\n".join(rows))
    return str(path)


def test_gradients_are_those_of_the_network_that_scores(paper_events):
    weights, chosen, rng = shipped_model().arrays, np.arange(200), np.random.default_rng(0)
    dataset = Dataset.of(weights, paper_events.slice(0, 200))
    layers = Layers({name: weights[name] for name in network.CLASSIFIER_LAYERS}, dataset.inputs(chosen))
    labels = dataset.examples.labels

    def loss():
        losses = np.logaddexp(0, (1 - 2.0 * labels) * dataset.log_odds(layers.weights(), chosen))
        return (losses[labels == 0].mean() + losses[labels == 1].mean()) / 2

    assert classifier_objective(dataset.examples)(layers, chosen) == pytest.approx(loss(), abs=1e-4)
    start, stop = layers.values.copy(), 0
    for rows, columns in network.CLASSIFIER_LAYERS.values():
        part, step = slice(stop, stop := stop + (rows + 1) * columns), np.zeros_like(start)
        step[part] = 2e-4 * np.sign(layers.slopes[part]) * rng.random(stop - part.start)
        ends = []
        for sign in (1, -1):
            layers.values[:] = start + sign * step
            ends.append(loss())
        assert (ends[0] - ends[1]) / 2 == pytest.approx(step @ layers.slopes, rel=0.1)


def test_a_model_is_trained_on_a_detector_that_the_shipped_one_misreads(tmp_path, paper_events, capsys):
    fast_clock = replace(paper_events, time=paper_events.time / 20, first_time=None)
    model, later = tmp_path / "fast.npz", fast_clock.slice(5000, 6000)
    assert main(["train", write_csv(tmp_path / "in.csv", fast_clock.slice(0, 1500)), "--out", str(model)]) == 0
    printed = capsys.readouterr().out
    trained, shipped, sensor_count = map(float, re.findall(r"AUC ([\d.]+) ±", printed))
    assert "1,500, of which 300 were held out" in printed and trained > max(shipped + 0.01, sensor_count + 0.15)
    assert "Better than the shipped model" in printed and f"--model {model}" in printed
    classifier = open_classifier(Settings(model=model), notices=(notices := Notices()))
    assert classifier.about["digest"] != open_classifier().about["digest"]
    assert roc_auc_score(later.label, classifier.process(later)) == pytest.approx(trained, abs=0.06)
    assert not notices.sentences()
    classifier.process(decoded(replace(fast_clock.slice(0, 200), source=np.full(200, "renamed.csv", object))))
    (sentence,) = notices.sentences()
    assert 140 < int(re.search(r"fast.npz was trained on at least (\d+) .* renamed.csv", sentence)[1]) < 180


def test_labels_that_mean_nothing_give_no_held_out_skill(paper_events):
    batch = replace(paper_events.slice(0, 600), label=np.random.default_rng(0).integers(0, 2, 600).astype(np.int8))
    training = train_on([batch])
    score, text = training.scores["trained"], training_text(training, "noise.npz")
    assert abs(score["auc"] - 0.5) < 3 * score["auc_uncertainty"]
    assert "No better than the shipped model" in text and "--model" not in text


def test_the_paired_error_is_the_scatter_of_the_difference_over_samples():
    rng, is_track, found = np.random.default_rng(0), np.arange(300) < 100, []
    for _ in range(400):
        shared_part = is_track + rng.normal(size=300)
        scores, others = np.round(shared_part + rng.normal(0, [[0.2], [0.4]], (2, 300)), 1)
        found.append(auc_difference(is_track, scores, others))
    assert found[-1][0] == pytest.approx(roc_auc_score(is_track, scores) - roc_auc_score(is_track, others))
    differences, errors = np.transpose(found)
    assert errors.mean() == pytest.approx(differences.std(), rel=0.1)


def test_training_on_the_simulator(tmp_path, capsys):
    geometry = tmp_path / "array.csv"
    np.savetxt(geometry, np.mgrid[:60:20, :60:20, :150:10].reshape(3, -1).T, delimiter=",", header="x,y,z", comments="")
    flags = "--medium water --min-energy 10 --max-energy 100 --vertex-margin 5 --min-modules 8 --events 300"
    assert main(["train", "--geometry", str(geometry), *flags.split(), "--out", str(tmp_path / "m.npz")]) == 0
    shown = capsys.readouterr()
    assert "300 events of 10 to 100 GeV on 135 positions in water" in shown.err and "Shipped model" in shown.out


def test_what_cannot_be_trained_on_is_refused(tmp_path, paper_events, capsys):
    tracks = write_csv(tmp_path / "tracks.csv", paper_events.take(np.flatnonzero(paper_events.label == 1)[:40]))
    out = str(tmp_path / "m.npz")
    for arguments, cause in (
        ([tracks, "--out", out], "40 tracks, 0 cascades"),
        ([tracks, "--out", out, "--select", "n_sensors > 99"], "0 tracks, 0 cascades and 40 events"),
        (["--out", out, "--select", "n_sensors > 9"], "--select chooses among the events of files"),
        ([tracks, "--out", tracks], "is no model file"),
        ([tracks, "--out", out, "--pmts", "31"], "--pmts is for the simulator"),
        (["--out", str(tmp_path / "none/m.npz")], "cannot write in"),
        (["--out", out, "--min-energy", "nan"], "min_energy_gev"),
    ):
        assert main(["train", *arguments]) == 2
        assert cause in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["tracks.csv"]


def edited(data, **changes):
    buffer = io.BytesIO()
    with np.load(io.BytesIO(data)) as arrays:
        np.savez(buffer, **{name: array for name, array in {**arrays, **changes}.items() if array is not None})
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda data: b"", "damaged"),
        (lambda data: data[:-200], "damaged"),
        (lambda data: data[:9000] + b"flip" + data[9004:], "damaged"),
        (lambda data: pickle.dumps({}), "no .npz file"),
        (lambda data: edited(data, qstream_model=None), "no model file"),
        (lambda data: edited(data, qstream_model=np.array(4)), "version is 4"),
        (lambda data: edited(data, cuts=None), "'cuts' is missing"),
        (lambda data: edited(data, cuts=np.array([{}])), "plain arrays"),
        (lambda data: edited(data, cuts=np.full((2, 2), np.nan)), "no training gives"),
    ],
)
def test_a_damaged_or_foreign_model_is_refused(tmp_path, spoil, cause):
    (path := tmp_path / "model.npz").write_bytes(spoil(shipped_model().to_bytes()))
    with pytest.raises(InputError, match=f"model.npz as a model: .*{cause}.*qstream train"):
        open_classifier(Settings(model=path))


def test_the_command_rebuilds_a_model_of_the_shipped_form(tmp_path, paper_events):
    rebuild.main(["--events", "2000", "--out", str(tmp_path / "model.npz")])
    batch = paper_events.slice(0, 1000)
    assert roc_auc_score(batch.label, open_classifier(Settings(model=tmp_path / "model.npz")).process(batch)) > 0.8
