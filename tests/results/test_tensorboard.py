import errno
import io
import pickle
from dataclasses import replace
from unittest.mock import Mock

import markdown
import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata
from tensorboard.summary.writer.record_writer import RecordWriter

import torch_iip as iip
from torch_iip.data.observations import Observations, Run
from torch_iip.homotopy.loop import trace
from torch_iip.homotopy.path import Point, Stage
from torch_iip.models.system import Constant
from torch_iip.results.chosen_point import chosen_point, nearest_point
from torch_iip.results.headline import Headline, Status, headline
from torch_iip.results.path_chart import PathChart
from torch_iip.results.path_figures import coefficient_figure, solution_figure
from torch_iip.results.progress import ProgressBar
from torch_iip.results.tags import CARD, CHART, explained
from torch_iip.results.tensorboard import TensorBoardLogger

T = np.linspace(0, 2, 21)
DECAY = np.exp(-T)[:, None]
LABEL = "$\\oops$ *cost* <b>\n```\n# 価格"


def read(folder):
    return EventAccumulator(str(folder)).Reload()


def values(events, tag):
    return [event.value for event in events.Scalars(tag)]


def text(events, tag):
    return events.Tensors(f"{tag}/text_summary")[0].tensor_proto.string_val[0].decode()


class Scripted:
    """A search over 3 states, 2 hidden, in which 1 of 168 coefficients enters at the second alpha."""

    def __init__(self):
        system = iip.BasisDynamics("poly:5", ["_a", "b", "c"]).system
        system = replace(system, outputs=system.outputs[:1], constants=(Constant("k"),))
        runs = Run(T, np.where(T[:, None] == 1, np.nan, DECAY)), Run(T[:5], DECAY[:5])
        self.path = iip.Path(system, Observations(runs, ("_a",), (LABEL,), "$\\bad$"))

    def prepare(self):
        yield from (Stage("x**2*y**2", "absolute", slack, 4, 10 * slack) for slack in (1.0, 0.5))

    def advance(self, alpha):
        m, u = torch.zeros(56, 3), torch.rand(26, 3, generator=torch.Generator().manual_seed(0))
        m[1, 2] = 1 - alpha
        return Point(alpha, m, torch.tensor([2 * alpha]), u, u, {})


def test_events_hold_the_path(tmp_path):
    model, method = iip.BasisDynamics("x, 1/(1 + x)"), iip.AdjointDescent(max_iter=5)
    trainer = iip.HomotopyTrainer(model, method, alphas=[1, 1e-2, 1e-3], log_dir=tmp_path, truth=[-2, 0])
    path, events = trainer.fit(DECAY, T), read(tmp_path)
    m = path.m[..., 0].numpy()
    expected = {
        "coefficients of x'/x": m[:, 0],
        "coefficients of x'/1/(1 + x)": m[:, 1],
        "path/alpha": [1, 1e-2, 1e-3],
        "path/terms": np.count_nonzero(m, 1),
        "loss/data": ((path.u.numpy() - DECAY) ** 2).sum((1, 2)),
        "error/m": np.hypot(m[:, 0] + 2, m[:, 1]) / 2,
        "solver/iterations": [5, 5, 5],
    }
    for tag, series in expected.items():
        np.testing.assert_allclose(values(events, tag), series, rtol=1e-6, err_msg=tag)
    assert max(values(events, "solver/newton_residual")) < 1e-10
    assert {"solver/adjoint_residual", "solver/adjoint_iterations"} < set(events.Tags()["scalars"])
    assert set(events.Tags()["images"]) == {CARD, CHART, "figures/coefficients", "figures/solutions"}
    assert "step: 0.001" in text(events, "settings")


@pytest.mark.parametrize(("alphas", "images"), [([1e9, 1e-3], {CARD, "figures/solutions"}), ([1e-3], {CARD})])
def test_a_path_that_diverges_is_logged_as_far_as_it_went(tmp_path, alphas, images):
    method = iip.AdjointDescent(step=10)
    with pytest.raises(iip.NumericalError):
        iip.HomotopyTrainer(iip.BasisDynamics("1"), method, alphas=alphas, log_dir=tmp_path).fit(DECAY, T)
    events = read(tmp_path)
    assert set(events.Tags()["images"]) == images
    assert "ended early" in text(events, "outcome")


def test_a_search_with_hidden_states_and_many_idle_terms_is_logged(tmp_path, capsys):
    solver = Scripted()
    trace(solver, solver.path, [1.0, 0.5, 0.0], [TensorBoardLogger(tmp_path), ProgressBar()])
    events = read(tmp_path)
    assert [tag for tag in events.Tags()["scalars"] if "coefficients" in tag] == ["coefficients of c'/_a"]
    assert values(events, "coefficients of c'/_a") == [0, 0.5, 1]
    assert values(events, "constants/k") == [2, 1, 0]
    assert values(events, "search/score") == [10, 5]
    assert "2 stages" in capsys.readouterr().err
    for tag, words in [("settings", "*cost* &lt;b&gt;\n```\n# 価格"), ("search", "x**2*y**2")]:
        assert words in markdown.markdown(text(events, tag), extensions=["fenced_code", "tables"])


def test_figures_show_each_state_and_name_only_the_terms_in_use():
    solver = Scripted()
    trace(solver, solver.path, [1.0, 0.5], [])
    solutions, coefficients = solution_figure(solver.path), coefficient_figure(solver.path)
    assert [axes.get_ylabel() for axes in solutions.axes[1:]] == ["b (not measured)", "c (not measured)"]
    second_run = solutions.axes[1].collections[1].get_segments()[-1]
    np.testing.assert_allclose(second_run, np.column_stack([T[:5], solver.path.u[-1, 21:, 1].numpy()]))
    assert [label.get_text() for label in coefficients.axes[2].get_legend().get_texts()] == ["_a"]


def test_an_empty_path_still_has_figures():
    for figure in (solution_figure, coefficient_figure):
        path = Scripted().path
        path.observations = replace(path.observations, labels=("a",))
        figure(path).savefig(io.BytesIO(), dpi=20)


def test_a_folder_that_cannot_be_made_costs_only_a_warning(tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(RuntimeWarning, match="TensorBoard"):
        result = iip.discover(DECAY, T, basis="x", log_dir=tmp_path / "file" / "events")
    assert result.terms["x"] == pytest.approx({"x": -1}, rel=1e-3)


@pytest.mark.parametrize("events_written", [0, 1, 3, 6, 11, 13])
def test_a_disk_that_fills_at_any_point_costs_one_warning(tmp_path, monkeypatch, events_written):
    """The counts end in the header, the settings, the stages, the points, the texts and the figures."""
    write = Mock(side_effect=[*[None] * events_written, OSError(errno.ENOSPC, "No space left on device")])
    monkeypatch.setattr(RecordWriter, "write", write)
    monkeypatch.setattr(RecordWriter, "flush", Mock())
    solver = Scripted()
    with pytest.warns(RuntimeWarning, match="No space left") as caught:
        trace(solver, solver.path, [1.0, 0.5, 0.0], [TensorBoardLogger(tmp_path)])
    assert len(caught) == 1
    assert solver.path.complete


def test_a_figure_that_cannot_be_drawn_costs_only_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr("torch_iip.results.tensorboard.solution_figure", Mock(side_effect=ValueError("no room")))
    solver = Scripted()
    with pytest.warns(RuntimeWarning, match="no room"):
        trace(solver, solver.path, [1.0, 0.5], [TensorBoardLogger(tmp_path)])
    assert values(read(tmp_path), "path/alpha") == [1, 0.5]


def texts_of(figure):
    return [each.get_text() for each in figure.texts]


def legend_of(figure):
    return [each.get_text() for each in figure.axes[0].get_legend().get_texts()]


@pytest.fixture(scope="module")
def noisy_decay():
    return DECAY + np.random.default_rng(0).normal(0, 0.003, DECAY.shape)


def test_selection_puts_the_answer_first_and_marks_its_alpha(tmp_path, noisy_decay, caplog):
    model = iip.BasisDynamics("x, x**3, 1")
    path = iip.HomotopyTrainer(model, iip.GaussNewton(), log_dir=tmp_path, progress=False).fit(noisy_decay, T)
    result, events = iip.select(path), read(tmp_path)
    assert caplog.records == []
    tags = [*events.Tags()["images"], *events.Tags()["scalars"]]
    assert sorted(tags, key=lambda tag: tag.split("/"))[:3] == [CARD, CHART, "answer in detail/fit"]
    assert [each.step for each in events.Images(CARD)] == [len(path), len(path) + 1]
    assert [tag for tag in tags if not explained(tag)] == []
    assert values(events, "answer in numbers/x in x'")[-1] == pytest.approx(-1, abs=0.01)
    assert values(events, "path/terms")[-1] > values(events, "answer in numbers/number of terms")[-1] == 1
    step = values(events, "path/alpha").index(values(events, "answer in numbers/chosen alpha")[-1])
    assert values(events, "path/terms")[step] == 1
    row = events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    assert metadata.parse_session_start_info_plugin_data(row).hparams["model"].string_value == result.equations[0]

    answer = headline(path, result)
    assert texts_of(answer.card())[:3] == [result.equations[0], "", "Confident"]
    assert legend_of(answer.chart_figure()) == ["x in x'", "left out", "the answer"]
    assert pickle.loads(pickle.dumps(path)).log_dir is None
    before = sorted(tmp_path.iterdir())
    iip.select(path, log=False)
    assert sorted(tmp_path.iterdir()) == before


def test_a_written_model_is_shown_as_written_and_has_no_chart(noisy_decay):
    result = iip.discover(noisy_decay, T, equations="x' = -k*x", n_jobs=1)
    answer = headline(result.path, result)
    assert answer.lines[0] == "x' = -k*x"
    assert answer.lines[1].startswith("k = ")
    assert answer.chart is None


def test_a_path_of_named_parameters_charts_those_that_come_and_go():
    system = replace(iip.BasisDynamics("x").system, terms=(), constants=(Constant("V"), Constant("effect")))
    path, empty = replace(Scripted().path, system=system), torch.empty(0, 1)
    path.points += [Point(a, empty, torch.tensor([30, b]), empty, empty, {}) for a, b in [(9, 0), (3, 0.7), (1, 0.8)]]
    chart = replace(PathChart.of(path), chosen=chosen_point(path, system, np.array([31, 0.71])))
    assert chart.title == "Chosen at alpha = 3"
    assert legend_of(Headline([], "", Status.CONFIDENT, chart=chart).chart_figure()) == ["effect"]


def test_an_answer_that_is_not_on_the_path_is_said_to_be_near_it():
    values = np.array([[0, 0, 0], [1, 0.5, 0], [2, 0.1, 0], [2, 0.1, 0.1]])
    chosen = nearest_point(values, np.array([2.0, 0, 0]))
    assert PathChart(np.array([4, 3, 2, 1]), values, str, chosen).title == "Nearest to the answer at alpha = 2"


def test_a_long_model_leaves_room_for_the_verdict_and_users_text_is_no_formula():
    card = Headline(["$\\oops$ = 1"] * 40, "The data are too few.", Status.IN_DOUBT).card()
    assert texts_of(card)[-2:] == ["In doubt", "The data are too few."]
    assert min(each.get_position()[1] for each in card.texts) > 0
    card.savefig(io.BytesIO(), dpi=20)


def test_a_long_run_shows_its_path_while_it_goes(tmp_path, monkeypatch):
    monkeypatch.setattr("torch_iip.results.tensorboard.REDRAW_SECONDS", -1)
    solver, logger = Scripted(), TensorBoardLogger(tmp_path)
    solver.path.points += [solver.advance(1.0), solver.advance(0.5)]
    logger.on_point(solver.path)
    assert set(read(tmp_path).Tags()["images"]) == {CARD, CHART}
