from pathlib import Path

from setuptools import find_packages, setup

FAISS = "faiss-cpu>=1.8.0.post1,<2"  # Earlier ones do not load with NumPy 2, and do not tell pip.
DELTA = "deltalake>=1.7.0,<2"
ICEBERG = "pyiceberg>=0.12.0,<0.13"

setup(
    name="upl_dist",
    version="0.1.0",
    description="Unbiased pairwise learning from click logs, on Spark, TensorFlow and Horovod",
    long_description=Path(__file__).with_name("README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    packages=find_packages(include=["upl_dist", "upl_dist.*"]),
    package_data={"": ["*.cc", "*.h", "*.csv", "*.html", "*.properties", "py.typed"]},
    python_requires=">=3.11,<3.14",
    # Each lower bound passes the tests; `make test-versions` tries them all together.
    install_requires=[
        "click>=8.2.0,<9",
        "jinja2>=3.0.0,<4",
        "matplotlib>=3.6.0,<4",
        "numpy>=1.23.5,<2.6",  # TensorFlow 2.22 does not load with 2.6, and does not tell pip.
        "optuna>=3.1.0,<6",
        "pandas>=2.2.0,<3",  # PySpark needs it, and warns about 3.
        "psutil>=5.9.4,<8",
        # PySpark 4.3 needs 18. From 26 it needs NumPy 2, and does not tell pip.
        "pyarrow>=18.0.0,<26; python_version < '3.13'",
        "pyarrow>=18.0.0,<27; python_version >= '3.13'",  # This Python has no NumPy 1.
        "pydantic>=2.7.0,<3",
        "pyspark>=3.5.0,<5",  # Wide, so that pip leaves a cluster's own in place.
        "pyyaml>=6.0,<7",
        "scipy>=1.9.3,<2",
        "tensorflow>=2.14.0,<2.23",
        "threadpoolctl>=3.0.0,<4",
        "tqdm>=4.60.0,<5",
        "xxhash>=3.1.0,<5",
        # Conditional writes to object stores, and each cloud's way of finding credentials.
        "obstore>=0.12.1,<0.13",
        "azure-identity>=1.15.0,<2",
        "boto3>=1.34.0,<2",
        "google-auth[requests]>=2.22.0,<3",
        # Horovod is built by `upl install-horovod`, which needs these; so does its launcher.
        "cloudpickle>=2.0.0,<4",
        "packaging>=24",
        "setuptools>=65.5.0",
    ],
    extras_require={
        "faiss": [FAISS],
        "delta": [DELTA],
        "iceberg": [ICEBERG],
        "bench": [FAISS, "implicit>=0.7.3,<0.8", "jaxlib>=0.10.2,<0.11", "lightfm>=1.17,<2"],
        "test": [
            *(
                FAISS,
                DELTA,
                ICEBERG,
                "docstring-parser>=0.17,<1",
                "sqlalchemy>=2.0.18,<3",
                "duckdb>=2.0.1,<3",
                "polars>=2.2.0,<3",
            ),
            *(
                "hypothesis>=6.177,<7",
                "pytest>=9.2,<10",
                "pytest-timeout>=2.4,<3",
                "pytest-xdist>=3.9,<4",
            ),
        ],
        "dev": [
            "gcp-storage-emulator>=2026.7.19,<2027",
            "import-linter>=2.18,<3",
            "kubernetes-validate>=1.37,<2",
            "moto[server]>=5.2,<6",
            "mypy>=2.5,<2.6",
            "ruff>=0.17.8,<0.18",
            "types-PyYAML>=6.0,<7",
        ],
    },
    entry_points={"console_scripts": ["upl = upl_dist.cli:main"]},
)
