import json

from grid_files import buses, grid_json, load


def test_the_example_is_described_and_drawn_but_nothing_is_overwritten(cli, tmp_path):
    text = cli("inspect", "hamlet", "--picture", "grid.svg")
    assert "Hamlet: 400 kVA, 40 home(s) with 60.0 kW" in text
    assert "Generators: 6, with 48.0 kW" in text
    assert "0.999 pu (Farm Track 8)" in text  # pandapower's runpp agrees.
    assert "Farm Track 8" in (drawn := (tmp_path / "grid.svg").read_text())
    assert "exists already" in cli("inspect", "hamlet", "--picture", "grid.svg", exits=2)
    assert (tmp_path / "grid.svg").read_text() == drawn


def test_a_load_in_the_wrong_unit_has_no_solution(cli, write):
    assert "no solution" in cli("inspect", write(grid_json(load=[load(3, 2000)]), "grid.json"))


def test_a_grid_is_known_in_any_order_of_its_keys(cli, write):
    turned = dict(reversed(json.loads(grid_json(bus=buses(200))).items()))
    turned["_object"] = dict(reversed(turned["_object"].items()))
    assert "Homes: 2" in cli("inspect", write(json.dumps(turned), "grid.json"))


def test_a_hint_for_another_kind_of_file_is_refused(cli):
    assert "but not --date-order" in cli("inspect", "hamlet", "--date-order", "dmy", exits=2)
