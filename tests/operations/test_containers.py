import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import yaml

from tests.support.docs import ROOT

SECRETS = {"POSTGRES_PASSWORD": "p@ss/word", "GBAR_ADMIN_KEY": "a key"}


def run(tool, *arguments, **environment):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    if not shutil.which(tool, path=path):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{tool} is not installed")
    environment = {"PATH": path, **environment}
    return subprocess.run(
        [tool, *arguments], cwd=ROOT, env=environment, capture_output=True, text=True
    )


def compose_config(**environment):
    with tempfile.NamedTemporaryFile() as empty:  # in place of a developer's own .env
        return run("docker-compose", "--env-file", empty.name, "config", "-q", **environment)


def test_the_dockerfile_passes_its_linter():
    done = run("hadolint", "Dockerfile")
    assert done.returncode == 0, done.stdout


def test_the_image_copies_just_what_the_build_context_lets_in():
    copies = [
        line.split()[1:-1]
        for line in (ROOT / "Dockerfile").read_text().splitlines()
        if line.startswith("COPY") and "--from" not in line
    ]
    let_in = [x[1:] for x in (ROOT / ".dockerignore").read_text().splitlines() if x[0] == "!"]
    assert sorted(name for names in copies for name in names) == sorted(let_in)
    assert all((ROOT / name).exists() for name in let_in)


def test_the_compose_file_is_valid_once_its_secrets_are_set():
    done = compose_config(**SECRETS)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("secret", SECRETS)
def test_no_secret_has_a_default(secret):
    done = compose_config(**{name: value for name, value in SECRETS.items() if name != secret})
    assert done.returncode and secret in done.stderr


def test_the_database_is_on_a_named_volume_and_not_published():
    compose = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
    postgres = compose["services"]["postgres"]
    assert "ports" not in postgres
    assert postgres["volumes"][0].partition(":")[0] in compose["volumes"]
