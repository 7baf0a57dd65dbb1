from pyromf import demo


def test_the_demo_reports_draws_and_resumes(tmp_path, capsys):
    demo.main(["--out", str(tmp_path), "--budget", "315"])
    first = capsys.readouterr().out
    demo.main(["--out", str(tmp_path), "--budget", "315"])
    again = capsys.readouterr().out
    assert "drag" in first
    assert again.startswith("Resuming")
    assert again.endswith(first)
    assert (tmp_path / "wing.png").read_bytes().startswith(b"\x89PNG")
