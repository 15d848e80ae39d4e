"""Certificate files, as the text of a station's `broker.ca`."""

import json
from collections.abc import Iterable
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.user_files import read_limited

_MAX_BYTES = 2**20


def read_authorities(paths: Iterable[Path]) -> str:
    """Takes PEM or DER. Only certificates are passed on, never a key in the same file."""
    found = [certificate for path in paths for certificate in _certificates(path)]
    return "".join(one.public_bytes(Encoding.PEM).decode() for one in dict.fromkeys(found))


def _certificates(path: Path) -> list[x509.Certificate]:
    content = read_limited(path, _MAX_BYTES)
    text = content.decode(json.detect_encoding(content), errors="ignore")
    try:
        if "-----BEGIN" in text:
            return x509.load_pem_x509_certificates("\n".join(text.splitlines()).encode())
        return [x509.load_der_x509_certificate(content)]
    except ValueError:
        raise KerbwatchError(f"{path}: holds no certificate in PEM or DER") from None
