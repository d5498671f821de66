import numpy as np
import pandas as pd

import latentzoo as lz
from latentzoo.analysis.plots.style import off_screen

RISKY = r"<b>Is $\bad{$ fair?"


def test_question_texts_reach_the_plots_the_report_and_a_saved_fit(tmp_path, votes):
    first, second = votes.columns[:2]
    text = votes.iloc[:, :4].to_csv(index=False).replace("\n", f"\n{RISKY},Why?,,\n", 1)
    (tmp_path / "a.csv").write_text(text)
    responses = lz.read(tmp_path / "a.csv", label_rows=1)
    lz.fit(lz.LCA(2), responses, starts=2).save(tmp_path / "fit.nc")
    fit = lz.load(tmp_path / "fit.nc")
    assert fit.responses.item_labels == {first: RISKY, second: "Why?"}
    assert "Took line 2" in repr(fit.responses)
    with off_screen():
        plots = [lz.plot_profiles(fit, kind=kind, intervals=False) for kind in ("points", "bars")]
        plots += [lz.plot_hellinger(fit), lz.plot_residuals(fit)]
    for ax in plots:
        ax.figure.canvas.draw()  # which fails if the text is taken for maths
        assert ax.get_yticklabels()[1].get_text().startswith(f"{second}: Why?")
    lz.write_report(fit, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert ("&lt;b&gt;Is" in page, "<b>Is" in page) == (True, False)


def test_a_wide_tables_item_takes_the_text_that_its_columns_share():
    frame = pd.DataFrame(np.eye(4), columns=["a1", "b1", "a2", "b2"])
    labels = {"a1": "Tea?", "a2": "Tea?", "b1": "Milk in May?", "b2": "Milk in June?"}
    responses = lz.Responses(frame, time=[1, 1, 2, 2], item_labels=labels)
    assert responses.item_labels == {"a": "Tea?"}
