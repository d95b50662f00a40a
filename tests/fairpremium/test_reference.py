"""The reference pages come from the code, so everything that a user can set must be described there."""

from importlib import import_module

import pytest
import typer

from fairpremium import old_paths as front_door
from fairpremium.cli import app
from insurer_service import spec
from insurer_service.settings import InsurerSettings
from shared import old_paths as shared
from shared import options
from shared.tables.table import InputOptions
from ttp_service import old_paths as ttp
from ttp_service.custody.spec import Sensitive
from ttp_service.names import spec as names
from ttp_service.settings import TtpSettings

SETTINGS = [spec.ModelSpec, spec.TransformOptions, spec.ExposureDates, spec.CalendarYear, spec.Claims, spec.Parity]
SETTINGS += [
    spec.HeldOutPeriod,
    spec.AuditOptions,
    spec.Territory,
    options.FitOptions,
    options.Pricing,
    Sensitive,
    names.NameColumns,
    names.OwnTables,
    names.NameClasses,
    InputOptions,
]


def commands(command):
    yield command
    for each in getattr(command, "commands", {}).values():
        yield from commands(each)


def test_every_command_and_option_has_help():
    found = list(commands(typer.main.get_command(app)))
    shown = [(command.name, each) for command in found for each in command.params if not each.hidden]
    assert len(found) > 50 and all(command.help for command in found)
    assert [(name, each.name) for name, each in shown if not each.help] == []


@pytest.mark.parametrize("kind", [*SETTINGS, InsurerSettings, TtpSettings])
def test_every_setting_is_described(kind):
    assert {name for name, field in kind.model_fields.items() if not field.description} <= {"study_seed"}


def test_the_import_paths_of_earlier_releases_give_the_same_modules():
    for old, new in (front_door.NEW_NAMES | shared.NEW_NAMES | ttp.NEW_NAMES).items():
        assert import_module(old) is import_module(new)
    assert import_module("fairpremium.study").Study is import_module("fairpremium.study.steps").Study
    with pytest.raises(ModuleNotFoundError):
        import_module("shared.modelling.nothing")
