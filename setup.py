from pathlib import Path

from setuptools import find_packages, setup

setup(
    name="upl_dist",
    version="0.1.0",
    description="Unbiased pairwise learning from click logs, on Spark, TensorFlow and Horovod",
    long_description=Path(__file__).with_name("README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    packages=find_packages(include=["upl_dist", "upl_dist.*"]),
    package_data={"": ["*.cc", "*.h", "*.csv", "*.html", "*.properties", "py.typed"]},
    python_requires=">=3.11,<3.14",
    install_requires=[
        "click>=8.5,<9",
        "jinja2>=3.1.6,<4",
        "matplotlib>=3.11,<4",
        "numpy>=1.26,<3",
        "optuna>=5.1,<6",
        "pandas>=2.3,<3",  # PySpark needs it, and warns about 3.
        "psutil>=7.2,<8",
        "pyarrow>=25,<27",
        "pydantic>=2.14,<3",
        "pyspark>=4.3,<5",
        "pyyaml>=6.0,<7",
        "scipy>=1.17,<2",
        "tensorflow>=2.15.1,<2.23",
        "threadpoolctl>=3.8,<4",
        "tqdm>=4.70,<5",
        "xxhash>=4.1,<5",
        # Horovod is built by `upl install-horovod`, which needs these; so does its launcher.
        "cloudpickle>=3.1,<4",
        "packaging>=26",
        "setuptools>=84",
    ],
    extras_require={
        "faiss": ["faiss-cpu>=1.16,<2"],
        "bench": ["faiss-cpu>=1.16,<2", "implicit>=0.7.3,<0.8"],
        "test": ["faiss-cpu>=1.16,<2", "hypothesis>=6.177,<7", "pytest>=9.2,<10"],
        "dev": [
            "import-linter>=2.18,<3",
            "moto[server]>=5.2,<6",
            "mypy>=2.5,<2.6",
            "ruff>=0.17.8,<0.18",
            "types-PyYAML>=6.0,<7",
        ],
    },
    entry_points={"console_scripts": ["upl = upl_dist.cli:main"]},
)
