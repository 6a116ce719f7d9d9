"""A sweep's options are checked before any job starts."""

from qctrl.config.loader import Loader


def test_a_sweep_checks_each_option_and_not_each_value(qctrl_cli, monkeypatch):
    composed, original = [], Loader.load_sweep_config

    def counting(self, master_config, sweep_overrides):
        composed.append(sweep_overrides)
        return original(self, master_config, sweep_overrides)

    monkeypatch.setattr(Loader, "load_sweep_config", counting)
    outcome = qctrl_cli(
        "-m noise=dephasing,emission,typo seed=range(100) tracking.enabled=false", status=2
    )
    assert "noise=typo is not a known option" in outcome.err
    assert len(composed) == 3
