from tests.edge.server.deploy.conftest import deployment

__all__ = ["deployment"]
