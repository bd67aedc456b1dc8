//! Queries over Arrow record batches: gather partitions, filter, join with a small table, and
//! derive a column. Every step makes new columns of up to several MiB.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Int64Type, UInt32Type};
use arrow_array::{ArrayRef, BooleanArray, Int64Array, RecordBatch, StringArray, UInt32Array};
use arrow_select::concat::concat_batches;
use arrow_select::filter::filter_record_batch;
use arrow_select::take::take;

use crate::random::Random;

const PARTITIONS: usize = 12;
const PRODUCTS: usize = 5000;
const QUERIES: usize = 14;
const DAYS: usize = 365;

pub fn run() -> u64 {
    let mut random = Random::new(8);
    let names = StringArray::from_iter_values((0..PRODUCTS).map(|id| format!("product {id}")));
    let mut partitions: Vec<_> = (0..PARTITIONS).map(|_| load_sales(&mut random)).collect();
    let mut checksum = 0;
    for query in 0..QUERIES {
        partitions[query % PARTITIONS] = load_sales(&mut random);
        let scanned = &partitions[random.below(PARTITIONS)..];
        checksum += revenue_since(random.below(DAYS / 2) as u32, scanned, &names);
    }
    checksum
}

fn load_sales(random: &mut Random) -> RecordBatch {
    let rows = random.skewed(1 << 15, 1 << 18);
    let mut keys = |bound| -> ArrayRef {
        Arc::new(UInt32Array::from_iter_values((0..rows).map(|_| random.below(bound) as u32)))
    };
    let (day, product) = (keys(DAYS), keys(PRODUCTS));
    let mut amounts = |bound| -> ArrayRef {
        Arc::new(Int64Array::from_iter_values((0..rows).map(|_| random.below(bound) as i64)))
    };
    let (cents, quantity) = (amounts(10_000), amounts(20));
    let columns = [("day", day), ("product", product), ("cents", cents), ("quantity", quantity)];
    RecordBatch::try_from_iter(columns).unwrap()
}

fn revenue_since(first_day: u32, partitions: &[RecordBatch], names: &StringArray) -> u64 {
    let sales = concat_batches(partitions[0].schema_ref(), partitions).unwrap();
    let days = sales["day"].as_primitive::<UInt32Type>();
    let recent = BooleanArray::from_unary(days, |day| day >= first_day);
    let sales = filter_record_batch(&sales, &recent).unwrap();

    let names = take(names, &sales["product"], None).unwrap();
    let amounts = |column| sales[column].as_primitive::<Int64Type>().values().iter();
    let products = amounts("cents").zip(amounts("quantity")).map(|(cents, count)| cents * count);
    let revenue = Int64Array::from_iter_values(products);
    let taxed = revenue.unary::<_, Int64Type>(|cents| cents + cents / 5);
    taxed.values().iter().sum::<i64>() as u64 + names.as_string::<i32>().values().len() as u64
}
