import pytest

from kerbwatch.camera.detector import Detector
from tests.support.needs import shared_file


@pytest.fixture(scope="session")
def detector():
    return Detector(shared_file("camera/yolox_nano.onnx"))
