from tests.testbed.fixtures import image, lab

__all__ = ["image", "lab"]
