from upl_dist._toolchain import horovod


def test_doctor_names_what_is_missing_and_how_to_install_it(upl, monkeypatch):
    assert "MISSING" not in upl("doctor").out
    monkeypatch.setattr(horovod, "require_tensorflow_to_load", lambda: None)  # It takes seconds.
    monkeypatch.setenv("JAVA_HOME", "/nowhere")
    monkeypatch.setenv("CXX", "no-such-compiler")
    done = upl("doctor")
    assert done.code == 1 and done.out.count("MISSING") == 2 and "openjdk" in done.out


def test_a_horovod_without_our_patches_is_named_and_still_counts_as_built(upl, monkeypatch):
    monkeypatch.setattr(horovod, "require_tensorflow_to_load", lambda: None)
    assert horovod.find_flaw() is None
    monkeypatch.setattr(horovod, "_PATCHES", "later")
    done = upl("doctor")
    assert done.code == 0 and "`upl install-horovod` again" in done.out and horovod.is_ready()
