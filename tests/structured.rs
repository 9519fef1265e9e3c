//! Curves, gaps and categories through the crate alone.

use emulant::ndarray::{Array2, Axis, array, s};
use emulant::{AutoEmulator, ExactGP, Input, Missing, Model, ModelParams, OutputMode, Result, Runtime};

fn curve(rate: f64, metal: f64, t: usize) -> f64 {
    [2.0, 1.0, 3.0][metal as usize] * (-rate * t as f64 / 20.0).exp()
}

fn runs(n_outputs: usize) -> (Array2<f64>, Array2<f64>) {
    let x = Array2::from_shape_fn((36, 2), |(i, k)| [(i as f64 * 0.618).fract(), (i % 3) as f64][k]);
    let mut y = Array2::from_shape_fn((36, n_outputs), |(i, t)| curve(x[(i, 0)], x[(i, 1)], t));
    y.slice_mut(s![..4, 2]).fill(f64::NAN);
    (x, y)
}

#[test]
fn a_whole_model_predicts_draws_and_comes_back_from_its_file() -> Result<()> {
    let inputs = vec![Input::Real, Input::Labelled(["brass", "lead", "steel"].map(String::from).into())];
    let (queries, runtime) = (array![[0.3, 2.0], [0.7, 1.0]], &Runtime::default());
    for (params, n_outputs, is_joint) in [
        (ModelParams::from(AutoEmulator::params()), 40, true),
        (ModelParams::from(ExactGP::params()).outputs(OutputMode::Joint), 4, true),
        (ModelParams::from(ExactGP::params()), 4, false),
    ] {
        let ((x, y), params) = (runs(n_outputs), params.inputs(inputs.clone()));
        assert!(params.fit(x.view(), y.view()).unwrap_err().to_string().contains("4 missing values"));
        let model = Model::from_bytes(&params.missing(Missing::Omit).fit(x.view(), y.view())?.to_bytes()?)?;
        assert_eq!((model.is_joint(), model.inputs()), (is_joint, &inputs[..]));

        let all = model.predict_outputs(queries.view(), runtime)?;
        let error = |((i, t), mean): ((usize, usize), &f64)| (mean - curve(queries[(i, 0)], queries[(i, 1)], t)).abs();
        assert!(all.mean.indexed_iter().map(error).all(|error| error < 1e-3));
        let alone = Model::from(model.emulators()[3].clone()).predict(queries.view())?;
        assert!((alone.mean - all.mean.column(3)).iter().all(|difference| difference.abs() < 1e-12));

        let covariance = model.output_covariance(queries.view(), true, runtime)?;
        let diagonal = covariance.variances.dot(&covariance.loadings.pow2().t()) + covariance.independent;
        let drawn = model.sample(queries.view(), 4000, 0, true, runtime)?.var_axis(Axis(2), 1.0);
        let variance = all.latent_variance + all.noise_variance;
        assert!((diagonal / &variance).iter().all(|ratio| (ratio - 1.0).abs() < 1e-9));
        assert!((drawn / &variance).column(3).iter().all(|ratio| (ratio - 1.0).abs() < 0.1));

        let refusal = model.predict_outputs(array![[0.3, 3.0]].view(), runtime).unwrap_err().to_string();
        assert!(refusal.contains("unknown level 3"), "{refusal}");
    }
    Ok(())
}
