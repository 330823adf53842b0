"""deploy/kubernetes.yaml against the schema that the Dask operator installs."""

import zipfile

import jsonschema
import pytest
import yaml

from tests.containers import downloads
from tests.containers.support import ROOT

MANIFEST = (ROOT / "deploy/kubernetes.yaml").read_text()


@pytest.fixture(scope="module")
def definition(download_folder):
    (wheel,) = downloads.operator(download_folder).glob("*.whl")
    with zipfile.ZipFile(wheel) as files:
        (name,) = (name for name in files.namelist() if name.endswith("crds/daskjob.yaml"))
        return yaml.safe_load(files.read(name))["spec"]


def strict(schema):
    """The schema as kubectl reads it: a field that it does not name is an error."""
    if schema.get("format") == "int-or-string" or schema.get("x-kubernetes-int-or-string"):
        return {"type": ["integer", "string"]}
    if "items" in schema:
        return {**schema, "items": strict(schema["items"])}
    if "properties" in schema:
        properties = {name: strict(part) for name, part in schema["properties"].items()}
        return {"additionalProperties": False, **schema, "properties": properties}
    return schema


def validate(text, definition):
    job = yaml.safe_load(text)
    group, version = job["apiVersion"].split("/")
    assert (group, job["kind"]) == (definition["group"], definition["names"]["kind"])
    (served,) = (entry for entry in definition["versions"] if entry["name"] == version)
    schema = served["schema"]["openAPIV3Schema"]["properties"]["spec"]
    jsonschema.Draft4Validator(strict(schema)).validate(job["spec"])


def test_the_manifest_is_valid(definition):
    validate(MANIFEST, definition)


@pytest.mark.parametrize(("right", "wrong"), [("envFrom", "envfrom"), ("8786,", "eighty,")])
def test_a_slip_would_be_noticed(definition, right, wrong):
    with pytest.raises(jsonschema.ValidationError):
        validate(MANIFEST.replace(right, wrong), definition)
