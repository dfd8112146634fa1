"""What real buckets hold and real networks ask for, with moto's S3 server on loopback."""

import io
import os
import pickle
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import boto3
import numpy as np
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from werkzeug.wrappers import Response

import zvnumba as zn
from tests.support.interruptions import write_scan
from tests.support.points import contents
from tests.support.servers import QUICK_RETRIES, Server, http_server
from zvnumba.store.backends import bucket, clouds, remote
from zvnumba.store.backends.locate import open_backend

KEYS = {"region": "us-east-1", "access_key_id": "dummy", "secret_access_key": "dummy"}


@pytest.fixture(autouse=True)
def plain_environment(monkeypatch):
    for name in list(os.environ):
        if name.startswith(("AWS_", "SSL_CERT")) or name.upper().endswith(("_PROXY", "_CA_BUNDLE")):
            monkeypatch.delenv(name)


class Boto:
    """The bucket as a client that we did not write sees it."""

    def __init__(self, s3):
        keys = {"aws_access_key_id": "dummy", "aws_secret_access_key": "dummy"}
        self.client = boto3.client("s3", "us-east-1", endpoint_url=s3.url, **keys)
        self.bucket = {"Bucket": s3.bucket.removeprefix("s3://")}

    def put(self, key, data=b""):
        self.client.put_object(**self.bucket, Key=key, Body=data)

    def keys(self, prefix):
        found = self.client.list_objects_v2(**self.bucket, Prefix=prefix).get("Contents", [])
        return {entry["Key"].removeprefix(prefix) for entry in found}

    def uploads(self):
        return self.client.list_multipart_uploads(**self.bucket).get("Uploads", [])


MARKERS = ["", "0/", "0/vertex_attributes/", "0/vertex_attributes/gone/", "empty/"]


@pytest.mark.parametrize("odd", [MARKERS, ["/a", "0//b", "0/vertices/c/./d", *MARKERS]])
def test_odd_keys_break_neither_a_glob_nor_an_overwrite(s3, tmp_path, odd):
    boto, scan = Boto(s3), write_scan(tmp_path / "a.las", 2000)
    options = {"attributes": ["intensity"], "levels": 0, "storage_options": s3.options}
    boto.put("in/a.las", scan.read_bytes())
    for key in (*odd, "folder.las/"):
        boto.put(f"in/{key}")
    boto.put("out/")
    zn.build(f"{s3.bucket}/in/*.las", f"{s3.bucket}/out", **options)
    for key in odd:
        boto.put(f"out/{key}")
    assert list(zn.read_points(f"{s3.bucket}/out", storage_options=s3.options).attributes) == [
        "intensity"
    ]
    zn.build(f"{s3.bucket}/in", f"{s3.bucket}/out", overwrite=True, **options)
    zn.build(scan, tmp_path / "local", **options)
    assert boto.keys("out/") - {"", "/a"} == contents(tmp_path / "local").keys()


def test_a_file_that_cannot_be_named_is_reported(s3, tmp_path):
    scan = write_scan(tmp_path / "a.las", 100).read_bytes()
    for key in ("in/a.las", "in/sub//b.las"):
        Boto(s3).put(key, scan)
    built = zn.build(f"{s3.bucket}/in", tmp_path / "out", storage_options=s3.options, levels=0)
    assert any("sub//b.las" in note for note in built.notes)


@pytest.mark.parametrize("seed", range(2))
def test_a_long_listing_is_split_and_loses_nothing(s3, monkeypatch, seed):
    monkeypatch.setattr(remote, "_PAGE_KEYS", 4)
    monkeypatch.setattr(remote, "_PAGES_IN_TURN", 1 + seed)
    rng, backend = np.random.default_rng(seed), open_backend(f"{s3.bucket}/top", s3.options)
    paths = (rng.choice(list("abc"), rng.integers(1, 6)) for _ in range(30))
    sizes = {"/".join(path): int(rng.integers(3)) for path in paths}
    for key, size in sizes.items():
        backend.put(key, bytes(size))
    Boto(s3).put("top/a/")
    assert list(backend.walk()) == sorted(sizes.items())
    assert sum("delimiter" in seen.query for seen in s3.requests) > 1


@pytest.mark.parametrize("fault", ["source", "completion"])
def test_a_failed_upload_is_aborted(s3, fault):
    def parts():
        yield bytes(bucket.PART_BYTES + 1)
        if fault == "source":
            raise zn.InputError("the source is damaged")

    backend = open_backend(s3.bucket, s3.options)
    s3.fault = lambda seen: "forbid" if seen.method == "POST" and "uploadId" in seen.query else None
    with pytest.raises(zn.InputError if fault == "source" else zn.StoreError):
        backend.put_parts("key", parts())
    assert any(seen.query.startswith("uploads") for seen in s3.requests)
    assert (Boto(s3).uploads(), backend.size("key")) == ([], None)


def test_a_file_of_any_size_fits_the_most_parts(s3, monkeypatch):
    monkeypatch.setattr(remote, "_MOST_PARTS", 2)
    backend, value = open_backend(s3.bucket, s3.options), np.random.default_rng(0).bytes(33 << 20)
    backend.put_file("key", io.BytesIO(value))
    assert sum("partNumber" in seen.query for seen in s3.requests) == 2
    with backend.open("key") as file:
        assert b"".join(iter(lambda: file.read(100_000), b"")) == value


def test_a_public_bucket_is_read_without_credentials(monkeypatch):
    signed = []

    def public(environ, start_response):
        signed.append("HTTP_AUTHORIZATION" in environ)
        return Response(b"1", headers={"x-amz-bucket-region": "eu-north-1"})(
            environ, start_response
        )

    with Server(public).running() as server:
        monkeypatch.setattr(clouds, "_AMAZON", server.url)
        assert open_backend("s3://anonymous@data/a")._store.config["region"] == "eu-north-1"
        backend = open_backend("s3://anonymous@data/a", {"endpoint": server.url, **KEYS})
        assert pickle.loads(pickle.dumps(backend)).get("key") == b"1"
    assert (server.requests[-1].path, signed) == ("/data/a/key", [False, False])


def test_without_credentials_the_error_says_how_to_read_a_public_bucket(tmp_path):
    with http_server(tmp_path) as server:
        options = {"endpoint": server.url, "metadata_endpoint": server.url, "region": "us-east-1"}
        with pytest.raises(zn.StoreError, match=r"No credentials.*s3://anonymous@"):
            open_backend("s3://data", options | {"retry_config": QUICK_RETRIES}).get("key")


def open_both_ways(url):
    options = {"retry_config": QUICK_RETRIES}
    return {
        "web": lambda: open_backend(f"{url}/data", options),
        "s3": lambda: open_backend("s3://data", {"endpoint": url, **KEYS, **options}),
    }


@pytest.fixture
def site(tmp_path):
    for place in ("direct", "proxy"):
        (tmp_path / place / "data").mkdir(parents=True)
        (tmp_path / place / "data/key").write_text(place)
    return tmp_path


@pytest.mark.parametrize(
    ("kind", "variable"), [("web", "http_proxy"), ("s3", "HTTP_PROXY"), ("s3", "AWS_PROXY_URL")]
)
def test_a_proxy_in_the_environment(site, monkeypatch, kind, variable):
    with http_server(site / "direct") as server, http_server(site / "proxy") as proxy:
        monkeypatch.setenv(variable, proxy.url)
        assert open_both_ways(server.url)[kind]().get("key") == b"proxy"
        monkeypatch.setenv("AWS_PROXY_EXCLUDES" if "AWS" in variable else "NO_PROXY", "127.0.0.1")
        assert open_both_ways(server.url)[kind]().get("key") == b"direct"


@pytest.fixture(scope="module")
def tls(tmp_path_factory):
    """The files of a self-signed certificate for 127.0.0.1 and of its key."""
    folder, key = tmp_path_factory.mktemp("tls"), ec.generate_private_key(ec.SECP256R1())
    name, now = x509.Name.from_rfc4514_string("CN=test"), datetime.now(UTC)
    day, address = timedelta(1), x509.IPAddress(ip_address("127.0.0.1"))
    draft = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    draft = draft.add_extension(x509.SubjectAlternativeName([address]), critical=False)
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    (folder / "cert").write_bytes(draft.sign(key, hashes.SHA256()).public_bytes(pem))
    (folder / "key").write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain))
    return str(folder / "cert"), str(folder / "key")


@pytest.mark.parametrize(
    ("kind", "variable"),
    [
        ("web", "SSL_CERT_FILE"),
        ("web", "REQUESTS_CA_BUNDLE"),
        ("s3", "SSL_CERT_FILE"),
        ("s3", "AWS_CA_BUNDLE"),
        ("s3", "CURL_CA_BUNDLE"),
    ],
)
def test_a_private_authority_in_the_environment(site, tls, monkeypatch, kind, variable):
    with http_server(site / "direct", tls=tls) as server:
        with pytest.raises(zn.StoreError, match="SSL_CERT_FILE"):
            open_both_ways(server.url)[kind]().get("key")
        monkeypatch.setenv(variable, tls[0])
        assert open_both_ways(server.url)[kind]().get("key") == b"direct"
