use super::*;

/// A valid value that is not the default, for every setting. The second element is another.
fn examples(setting: &Setting) -> [Value; 2] {
    let names = |names: [&str; 2]| names.map(|name| Value::Name(name.into()));
    match (setting.name, setting.kind) {
        ("source", _) => names(["decoy", "qubit"]),
        ("key_basis", _) => names(["X", "Z"]),
        ("family", _) => names(["toeplitz", "finite-field"]),
        ("reconciler", _) => names(["cascade", "ldpc"]),
        ("estimate", _) => names(["whole", "sample"]),
        ("probabilities", _) => [vec![0.7, 0.3], vec![0.6, 0.4]].map(Value::Numbers),
        ("intensities", _) => [vec![0.5, 0.1], vec![0.4, 0.1]].map(Value::Numbers),
        (_, Kind::Numbers) => [vec![0.4, 0.5], vec![0.4]].map(Value::Numbers),
        (_, Kind::Number) => [0.25, 0.125].map(Value::Number),
        (_, Kind::Count) => [2048, 4096].map(Value::Count),
        (_, Kind::Boolean) => [true, false].map(Value::Boolean),
        (name, Kind::Name) => panic!("{name} needs examples"),
    }
}

#[test]
fn a_setting_that_differs_is_named_unless_each_side_has_its_own() {
    let mut base = Declared::default();
    for setting in Setting::ALL {
        let [first, _] = examples(setting);
        base.set(setting.name, first).unwrap();
    }
    let own = base.resolve().unwrap();
    for setting in Setting::ALL {
        let mut changed = base.clone();
        let [_, second] = examples(setting);
        changed.set(setting.name, second).unwrap();
        if setting.name == "source" {
            changed.intensities = None;
            changed.probabilities = None;
        }
        let peers = changed.resolve().unwrap();
        assert_ne!(own, peers, "{} has no effect", setting.name);
        let found = differences(&own.to_wire(), Some(&peers.to_wire()));
        let is_named = found.iter().any(|line| line.starts_with(&format!("{} is ", setting.name)));
        let is_own = ["strict", "timing_spread_ns", "window_ns"].contains(&setting.name);
        assert_eq!(is_named, !is_own, "{}: {found:?}", setting.name);
    }
}

#[test]
fn a_peer_that_sends_no_sync_pulses_agrees_with_any() {
    let with = Declared { sync_pulses: Some(2048), ..Declared::default() }.resolve().unwrap();
    let without = Settings::default();
    assert_eq!(differences(&with.to_wire(), Some(&without.to_wire())), [""; 0]);
    assert_eq!(differences(&without.to_wire(), Some(&with.to_wire())), [""; 0]);
}

#[test]
fn advantage_distillation_picks_cascade_unless_a_reconciler_is_named() {
    let mut declared = Declared { b_step: Some(true), ..Declared::default() };
    declared.estimate = Some(Estimate::Whole);
    assert_eq!(declared.resolve().unwrap().checked().unwrap().reconciler, Reconciler::Cascade);
    declared.reconciler = Some(Reconciler::Ldpc);
    assert!(matches!(declared.resolve().unwrap().checked(), Err(SettingsError::BStepNeedsCascade)));
}

#[test]
fn a_value_of_the_wrong_kind_is_refused_by_name() {
    let error = Declared::default().set("eps_sec", Value::Boolean(true)).unwrap_err();
    assert_eq!(error.to_string(), "eps_sec must be a number");
}
