"""The Plantwatch worker and command line. Nothing in this package is a public interface."""
