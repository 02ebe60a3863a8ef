def test_doctor_names_what_is_missing_and_how_to_install_it(upl, monkeypatch):
    assert "MISSING" not in upl("doctor").out
    monkeypatch.setenv("JAVA_HOME", "/nowhere")
    monkeypatch.setenv("CXX", "no-such-compiler")
    done = upl("doctor")
    assert done.code == 1 and done.out.count("MISSING") == 2 and "openjdk" in done.out
