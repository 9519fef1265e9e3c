//! A record as a safetensors file, with a format version and a checksum.
//!
//! The record is JSON in the header, where each floating-point number or array is replaced by the name of a tensor.
//! That keeps every bit, and infinities.

use std::collections::{HashMap, HashSet};
use std::io::Read;
use std::path::Path;

use ndarray::ArrayD;
use safetensors::tensor::TensorView;
use safetensors::{Dtype, SafeTensors};
use serde_json::{Value as Json, json};

use crate::record::{Record, Value};
use crate::{Error, Result};

/// The version that is written, and the newest that can be read.
const FORMAT_VERSION: u64 = 2;
const MAX_BYTES: u64 = 16_000_000_000;
const HEADER_KEY: &str = "emulant";
/// How the header starts, after the eight bytes of its length.
const SIGNATURE: &[u8] = br#"{"__metadata__":{"emulant":"#;
/// The CRC-32 of all the bytes before it. As the only tensor of bytes, safetensors puts it last.
const CHECKSUM: &str = "checksum";
const CHECKSUM_BYTES: usize = 4;
const TENSOR_KEY: &str = "$tensor";

/// A name, a shape and little-endian values.
type Tensor = (String, Vec<usize>, Vec<u8>);

fn to_json(value: &Value, name: &str, tensors: &mut Vec<Tensor>) -> Json {
    let mut tensor = |shape: &[usize], values: &mut dyn Iterator<Item = &f64>| {
        let values: Vec<[u8; 8]> = values.map(|value| value.to_le_bytes()).collect();
        tensors.push((name.into(), shape.into(), values.into_flattened()));
        json!({ TENSOR_KEY: name })
    };
    match value {
        Value::None => Json::Null,
        Value::Bool(flag) => json!(flag),
        Value::Int(number) => json!(number),
        Value::Text(text) => json!(text),
        Value::Number(number) => tensor(&[], &mut std::iter::once(number)),
        Value::Array(array) => tensor(array.shape(), &mut array.iter()),
        Value::List(items) => {
            items.iter().enumerate().map(|(i, item)| to_json(item, &format!("{name}.{i}"), tensors)).collect()
        }
        Value::Record(record) => record_to_json(record, name, tensors),
    }
}

fn record_to_json(record: &Record, name: &str, tensors: &mut Vec<Tensor>) -> Json {
    record.0.iter().map(|(key, value)| (key, to_json(value, &format!("{name}.{key}"), tensors))).collect()
}

/// Each tensor may be used once, so a small file can't unfold into a huge record.
fn from_json<'a>(json: &'a Json, file: &SafeTensors, used: &mut HashSet<&'a str>) -> Option<Value> {
    Some(match json {
        Json::Null => Value::None,
        Json::Bool(flag) => Value::Bool(*flag),
        Json::Number(number) => Value::Int(number.as_i64()?),
        Json::String(text) => Value::Text(text.clone()),
        Json::Array(items) => Value::List(items.iter().map(|item| from_json(item, file, used)).collect::<Option<_>>()?),
        Json::Object(entries) if entries.contains_key(TENSOR_KEY) => {
            let name = entries[TENSOR_KEY].as_str().filter(|name| used.insert(name))?;
            let tensor = file.tensor(name).ok().filter(|tensor| tensor.dtype() == Dtype::F64)?;
            let values: Vec<f64> = tensor.data().as_chunks().0.iter().map(|bytes| f64::from_le_bytes(*bytes)).collect();
            match tensor.shape() {
                [] => Value::Number(*values.first()?),
                shape => Value::Array(ArrayD::from_shape_vec(shape, values).ok()?),
            }
        }
        Json::Object(entries) => {
            let entries = entries.iter().map(|(key, item)| Some((key.clone(), from_json(item, file, used)?)));
            Value::Record(Record(entries.collect::<Option<_>>()?))
        }
    })
}

pub(super) fn encode(contents: &Record) -> Result<Vec<u8>> {
    let mut tensors = vec![];
    let header = json!({ "format_version": FORMAT_VERSION, "model": record_to_json(contents, "model", &mut tensors) });
    check_size(tensors.iter().map(|tensor| tensor.2.len() as u64).sum())?;
    let views =
        tensors.iter().map(|(name, shape, data)| (name.as_str(), TensorView::new(Dtype::F64, shape.clone(), data)));
    let checksum = (CHECKSUM, TensorView::new(Dtype::U8, vec![CHECKSUM_BYTES], &[0; CHECKSUM_BYTES]));
    let views =
        views.chain([checksum]).map(|(name, view)| Ok((name, view?))).collect::<std::result::Result<Vec<_>, _>>();
    let mut bytes = views
        .and_then(|views| safetensors::serialize(views, Some(HashMap::from([(HEADER_KEY.into(), header.to_string())]))))
        .map_err(|error| Error::ModelFile(format!("the model can't be written: {error}")))?;
    let end = bytes.len() - CHECKSUM_BYTES;
    let checksum = crc32fast::hash(&bytes[..end]);
    bytes[end..].copy_from_slice(&checksum.to_le_bytes());
    Ok(bytes)
}

fn has_signature(bytes: &[u8]) -> bool {
    bytes.get(8..).is_some_and(|header| header.starts_with(SIGNATURE))
}

/// The bytes at `path`. Only the start of another kind of file is read, however large it is.
pub(super) fn read(path: &Path) -> Result<Vec<u8>> {
    let failed = |source| Error::Io { path: path.into(), source };
    let (file, mut bytes) = (std::fs::File::open(path).map_err(failed)?, vec![]);
    (&file).take(8 + SIGNATURE.len() as u64).read_to_end(&mut bytes).map_err(failed)?;
    if has_signature(&bytes) {
        check_size(file.metadata().map_err(failed)?.len())?;
        file.take(MAX_BYTES).read_to_end(&mut bytes).map_err(failed)?;
    }
    Ok(bytes)
}

fn check_size(bytes: u64) -> Result<()> {
    let refusal =
        || Error::ModelFile(format!("the model file is {bytes} bytes, over the limit of 16 GB; split its outputs"));
    if bytes <= MAX_BYTES { Ok(()) } else { Err(refusal()) }
}

pub(super) fn decode(bytes: &[u8]) -> Result<Record> {
    if !has_signature(bytes) {
        return Err(Error::ModelFile("not an emulant model file, or one truncated or damaged at its start".into()));
    }
    let damaged = |how: &str| Error::ModelFile(format!("the model file is {how}; copy it again or refit the model"));
    let (_, metadata) = SafeTensors::read_metadata(bytes).map_err(|_| damaged("truncated or damaged"))?;
    let header = metadata.metadata().as_ref().and_then(|entries| entries.get(HEADER_KEY));
    let header: Json = header.and_then(|text| serde_json::from_str(text).ok()).ok_or_else(|| damaged("damaged"))?;
    if let Some(version) = header["format_version"].as_u64().filter(|&version| version > FORMAT_VERSION) {
        return Err(Error::ModelFile(format!(
            "the model file has format version {version}, newer than the {FORMAT_VERSION} that this release reads; \
             upgrade emulant"
        )));
    }
    let (body, checksum) = bytes.split_at(bytes.len() - CHECKSUM_BYTES);
    if crc32fast::hash(body).to_le_bytes() != checksum {
        return Err(damaged("damaged or altered: its checksum doesn't match"));
    }
    let file = SafeTensors::deserialize(bytes).map_err(|_| damaged("damaged"))?;
    match from_json(&header["model"], &file, &mut HashSet::new()) {
        Some(Value::Record(contents)) => Ok(contents),
        _ => Err(damaged("damaged")),
    }
}
