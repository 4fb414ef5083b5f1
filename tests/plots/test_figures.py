from matplotlib import pyplot

from gnss_tomo_gpu.plots.figures import titled_picture


def test_show_takes_matplotlibs_own_argument(monkeypatch):
    shown = []
    monkeypatch.setattr("matplotlib.pyplot.show", lambda: shown.append(pyplot.gcf()))
    picture = titled_picture(2, 2, "a title")
    picture.show(warn=False)
    pyplot.close("all")
    assert shown == [picture]
