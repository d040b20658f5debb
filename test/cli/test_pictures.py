import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from fmcw_lidar_ros.cli.main import main
from fmcw_lidar_ros.formats.point_files import ROW
from fmcw_lidar_ros.plots import history_picture
from fmcw_lidar_ros.plots.figures import finish, new_figure, save_figure

BAG = str(Path(__file__).parents[1] / "stored" / "by_ros2_bag")


@pytest.fixture
def drawn(tmp_path, monkeypatch):
    """Every figure that is saved."""
    monkeypatch.chdir(tmp_path)
    figures, save = [], Figure.savefig

    def keep(figure, *args, **options):
        figures.append(figure)
        save(figure, *args, **options)

    monkeypatch.setattr(Figure, "savefig", keep)
    return figures


def test_ticks_are_plain_numbers_and_legends_cover_nothing(drawn):
    figure, ((panel,),) = new_figure()
    panel.semilogy(1e7 + np.arange(3), [1e-5, 1e-2, 1e3], label="line")
    finish(panel, "x", "y")
    save_figure(figure, "plot.png")
    labels = [text.get_text() for text in panel.get_xticklabels() + panel.get_yticklabels()]
    assert all(re.fullmatch(r"[\d.]+", label) for label in labels)
    assert {"0.0001", "100"} <= set(labels)
    assert not panel.xaxis.get_offset_text().get_text()
    legend = panel.get_legend().get_window_extent()
    assert 0 <= legend.y0 < legend.y1 <= panel.xaxis.label.get_window_extent().y0


def test_the_snapshot_of_a_cloud_has_a_top_view_with_equal_axes(drawn):
    assert main(["process", BAG, "-o", "points.npy", "--snapshot", "cloud.png"]) == 0
    top, points = drawn[0].axes[1], np.load("points.npy")
    assert top.get_aspect() == 1
    last = points[points["scan"] == points["scan"].max()]
    assert np.sort(top.collections[0].get_offsets()[:, 0]).tolist() == np.sort(last["x"]).tolist()


def test_the_snapshot_of_a_table_shows_its_ranges(drawn):
    assert main(["process", BAG, "--table", "-o", "rows.npy", "--snapshot", "rows.svg"]) == 0
    rows, dots = np.load("rows.npy"), drawn[0].axes[0].collections[0]
    assert dots.get_offsets()[:, 1].tolist() == rows["range"][rows["status"] == "valid"].tolist()


@pytest.mark.parametrize(("name", "message"), [("a.doc", "must end in"), ("a.png", "exists")])
def test_a_snapshot_that_cannot_be_written_is_refused_before_the_work(drawn, capsys, name, message):
    Path("a.png").touch()
    assert main(["process", BAG, "-o", "points.npy", "--snapshot", name]) == 1
    assert message in capsys.readouterr().err
    assert not Path("points.npy").exists()


def test_a_long_history_counts_every_beam_and_keeps_a_fair_few(monkeypatch):
    monkeypatch.setattr(history_picture, "_MOST_ROWS", 500)
    history, rows = history_picture.History(), np.zeros(8000, ROW)
    rows["beam"], rows["status"] = np.arange(8000), ["valid", "empty", "empty", "empty"] * 2000
    for part in np.split(rows, 8):
        history.add(part)
    assert history.counts == {"valid": 2000, "empty": 6000}
    assert 200 < len(history.rows) <= 500
    assert np.mean(history.rows["status"] == "valid") == pytest.approx(0.25, abs=0.02)
