"""The record log on flash. docs/development/firmware.md describes its format."""
