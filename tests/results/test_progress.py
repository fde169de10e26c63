import io
import re
import sys

import numpy as np

import torch_iip as iip

T = np.linspace(0, 3, 30)
DECAY = np.exp(-T) + np.random.default_rng(0).normal(0, 0.01, 30)


class Terminal(io.StringIO):
    def isatty(self):
        return True


def counters(text):
    return [line for line in text.split("\n") if line and not line.startswith("Compiling")]


def test_a_pipe_gets_plain_lines(capsys):
    iip.discover(DECAY, T, basis="poly:2", progress=True)
    lines = counters(capsys.readouterr().err)
    assert all(re.fullmatch(r"(search|path): [\d/]+ \w+ in \d\d:\d\d, [\w .,+-]+", line) for line in lines)
    assert (lines[0][:6], lines[-1][:4]) == ("search", "path")


def test_a_terminal_gets_one_redrawn_line_and_a_given_model_no_path(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    result = iip.discover(DECAY, T, equations="x' = -k*x", progress=True)
    last = counters(sys.stderr.getvalue())[-1]
    assert f"\rfit: {result.starts.tried} starts" in last
