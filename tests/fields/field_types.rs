use chrono::{DateTime as Zoned, FixedOffset};
use dbcrypt::{Encryptable, Secret};
use proptest::prelude::*;
use serde_json::json;
use time::macros::{date, datetime, time};

use crate::prelude::*;

database_tests!(
    every_type_round_trips,
    frozen_ciphertexts_open,
    what_is_written_is_the_canonical_text,
    plaintext_of_every_type_comes_back
);

#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize, FromJsonQueryResult)]
pub struct Address {
    city: String,
}

#[derive(Clone, Debug, PartialEq, EnumIter, DeriveActiveEnum)]
#[sea_orm(rs_type = "String", db_type = "String(StringLen::N(1))")]
pub enum Colour {
    #[sea_orm(string_value = "r")]
    Red,
}

#[derive(Clone, Debug, PartialEq, DeriveValueType)]
pub struct Card(i64);

impl Encryptable for Card {
    fn into_plaintext(self) -> Option<Vec<u8>> {
        self.0.into_plaintext()
    }

    fn from_plaintext(plaintext: Vec<u8>) -> Option<Self> {
        i64::from_plaintext(plaintext).map(Self)
    }
}

/// Declares the fields as given, each in an `Option`, and unencrypted where the databases can.
macro_rules! everything {
    ([$($name:ident: $type:ty = $value:expr),*], [$($extra:ident: $extra_type:ty = $extra_value:expr),*]) => {
        crate::entity!(everything, "everything", { $(#[encrypted] pub $name: $type,)* $(#[encrypted] pub $extra: $extra_type,)* });
        crate::entity!(optional, "optional", { $(#[encrypted] pub $name: Option<$type>,)* });
        crate::entity!(plain, "optional", { $(pub $name: Option<$type>,)* });

        fn sample() -> everything::Model {
            everything::Model { id: 1, $($name: $value,)* $($extra: $extra_value,)* }
        }

        fn optionals() -> [optional::Model; 2] {
            [optional::Model { id: 1, $($name: Some($value),)* }, optional::Model { id: 2, $($name: None,)* }]
        }

        fn to_plain(model: optional::Model) -> plain::Model {
            plain::Model { id: model.id, $($name: model.$name,)* }
        }
    };
}

everything!(
    [
        text: String = "Grüße 🔐".into(),
        bytes: Vec<u8> = b"\x00\xff\x80dbcrypt-".into(),
        small: i16 = i16::MIN,
        int: i32 = i32::MAX,
        big: i64 = i64::MIN,
        float: f32 = 0.1,
        double: f64 = 1e-300,
        flag: bool = true,
        uuid: Uuid = "67e55044-10b1-426f-9247-bb680e5fe0c8".parse().unwrap(),
        decimal: Decimal = "-1234.500".parse().unwrap(),
        date: Date = "2024-02-29".parse().unwrap(),
        time: Time = "23:59:58.123456".parse().unwrap(),
        naive: DateTime = "2024-02-29T23:59:58.123456".parse().unwrap(),
        utc: DateTimeUtc = "2024-02-29T23:59:58.123456Z".parse().unwrap(),
        zoned: DateTimeWithTimeZone = "2024-02-29T23:59:58+05:45".parse().unwrap(),
        time_date: TimeDate = date!(2024 - 02 - 29),
        time_time: TimeTime = time!(23:59:58.123456),
        time_naive: TimeDateTime = datetime!(2024-02-29 23:59:58.123456),
        time_zoned: TimeDateTimeWithTimeZone = datetime!(2024-02-29 23:59:58 +05:45),
        json: Json = json!({ "a": [1, null, 2.5] }),
        json_null: Json = Json::Null,
        address: Address = Address { city: "Oslo".into() },
        colour: Colour = Colour::Red,
        card: Card = Card(4242)
    ],
    [
        tiny: i8 = i8::MIN,
        unsigned: u32 = u32::MAX,
        huge: u64 = u64::MAX,
        letter: char = 'ß',
        secret: Secret<String> = "s3cret".into(),
        maybe: Option<Secret<i32>> = Some(7.into())
    ]
);

fn vectors() -> Vec<Json> {
    let file: Json = serde_json::from_str(include_str!("../fixtures/field_types.json")).unwrap();
    file["vectors"].as_array().unwrap().clone()
}

async fn every_type_round_trips(db: TestDb) {
    db.create(everything::Entity).await;
    db.create(optional::Entity).await;
    db.init(&[&db.key]).await;
    sample().into_active_model().insert(db.db()).await.unwrap();
    // In one statement, a row that sets nothing beside a row that sets everything.
    let rows =
        [optionals()[0].clone().into(), optional::ActiveModel { id: Set(2), ..Default::default() }];
    optional::Entity::insert_many(rows).exec(db.db()).await.unwrap();
    optionals()[1].clone().into_active_model().reset_all().update(db.db()).await.unwrap();

    let (new, report) = db.rotate().await;
    assert_eq!(report.changed(), 30 + 24);
    assert_eq!(everything::Entity::find().all(db.db()).await.unwrap(), [sample()]);
    assert_eq!(optional::Entity::find().order_by_id_asc().all(db.db()).await.unwrap(), optionals());
    db.assert_under("optional", "json_null", &new).await;
    assert_eq!(db.count("optional WHERE json_null IS NULL").await, 1);
    let binary = hex::encode(format!("dbcrypt-{}-\x01", new.checksum()));
    assert!(db.value("SELECT bytes FROM everything").await.starts_with(&binary));
}

async fn frozen_ciphertexts_open(db: TestDb) {
    db.create(everything::Entity).await;
    db.init(&[&frozen_key()]).await;
    let vectors = vectors();
    let columns: Vec<_> = vectors
        .iter()
        .map(|vector| format!("\"{}\"", vector["column"].as_str().unwrap()))
        .collect();
    let values = vectors.iter().map(|vector| match vector["stored"].as_str() {
        Some(text) => text.into(),
        None => hex::decode(vector["stored_hex"].as_str().unwrap()).unwrap().into(),
    });
    db.bind(
        &format!(
            "INSERT INTO everything (id, {}) VALUES (1{})",
            columns.join(", "),
            ", ?".repeat(columns.len())
        ),
        values,
    )
    .await;
    assert_eq!(everything::Entity::find().all(db.db()).await.unwrap(), [sample()]);
}

async fn what_is_written_is_the_canonical_text(db: TestDb) {
    db.create(everything::Entity).await;
    db.init(&[&db.key]).await;
    sample().into_active_model().insert(db.db()).await.unwrap();
    DecryptColumns::new("test").run(&db).await.unwrap();
    for vector in vectors().iter().filter(|vector| db.pick(vector["column"] != "uuid", true, true))
    {
        let stored = db
            .value(&format!("SELECT \"{}\" FROM everything", vector["column"].as_str().unwrap()))
            .await;
        assert_eq!(
            stored,
            vector["plaintext"].as_str().or(vector["plaintext_hex"].as_str()).unwrap()
        );
    }
}

/// From the column types that SeaORM gives each field, through `ALTER`, rotation and back.
async fn plaintext_of_every_type_comes_back(db: TestDb) {
    db.create(plain::Entity).await;
    let rows = optionals().map(|model| plain::ActiveModel::from(to_plain(model)));
    plain::Entity::insert_many(rows).exec(db.plain()).await.unwrap();
    // The database may have rounded some of them.
    let original = plain::Entity::find().order_by_id_asc().all(db.db()).await.unwrap();

    let fields =
        dbcrypt::registry::fields().iter().filter(|field| field.name().table == "optional");
    let encrypt = fields.fold(EncryptColumns::new("test"), |encrypt, field| {
        encrypt.column(field.name().to_string())
    });
    assert_eq!(encrypt.clone().alter_columns().run(&db).await.unwrap().changed(), 24);
    let (new, _) = db.rotate().await;
    db.assert_under("optional", "uuid", &new).await;
    let read = async || {
        optional::Entity::find()
            .order_by_id_asc()
            .all(db.db())
            .await
            .unwrap()
            .into_iter()
            .map(to_plain)
            .collect::<Vec<_>>()
    };
    assert_eq!(read().await, original);

    encrypt.down(&SchemaManager::new(db.plain())).await.unwrap();
    assert_eq!(
        db.value("SELECT \"text\", big, flag FROM optional WHERE id = 1").await,
        "Grüße 🔐|-9223372036854775808|1"
    );
    if db.pick(true, false, false) {
        assert_eq!(plain::Entity::find().order_by_id_asc().all(db.db()).await.unwrap(), original);
    }
    // Elsewhere the columns are text now, and encrypting them again shows what they hold.
    encrypt.run(&db).await.unwrap();
    assert_eq!(read().await, original);
}

fn round_trip<T: Encryptable>(value: T) -> T {
    T::from_plaintext(value.into_plaintext().unwrap()).unwrap()
}

#[test]
fn a_decimal_zero_is_written_without_a_sign() {
    let mut zero = Decimal::new(0, 2);
    zero.set_sign_negative(true);
    assert_eq!(zero.into_plaintext().unwrap(), b"0.00");
    assert_eq!(Decimal::from_plaintext(b"-0.00".into()), Some(zero));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn numbers_keep_every_bit(bits: u64, mantissa: i64, scale in 0..28_u32) {
        let (double, float) = (f64::from_bits(bits), f32::from_bits(bits as u32));
        prop_assert!(round_trip(double).to_bits() == bits || double.is_nan() && round_trip(double).is_nan());
        prop_assert!(round_trip(float).to_bits() == bits as u32 || float.is_nan());
        prop_assert_eq!(round_trip(json!(double)), json!(double));
        prop_assert_eq!(round_trip(Decimal::new(mantissa, scale)).to_string(), Decimal::new(mantissa, scale).to_string());
    }

    #[test]
    fn times_keep_every_nanosecond(seconds in -370_000_000_000..250_000_000_000_i64, nanos in 0..1_000_000_000_u32, offset in -86_000..86_000) {
        for offset in [offset, offset / 60 * 60] {
            let at = Zoned::from_timestamp(seconds, nanos).unwrap().with_timezone(&FixedOffset::east_opt(offset).unwrap());
            prop_assert_eq!(round_trip(at), at);
            prop_assert!(offset % 60 != 0 || round_trip(at).offset() == at.offset());
            prop_assert_eq!((round_trip(at.naive_utc()), round_trip(at.date_naive()), round_trip(at.time())), (at.naive_utc(), at.date_naive(), at.time()));
            let other = TimeDateTimeWithTimeZone::from_plaintext(at.into_plaintext().unwrap()).unwrap();
            prop_assert_eq!((other.unix_timestamp(), round_trip(other)), (seconds, other));
        }
    }

    #[test]
    fn what_parses_at_all_round_trips(text in "[-+0-9:. TZe]{0,30}|[0-9]{4}-[01][0-9]-[0-3][0-9][ T][0-2][0-9]:[0-5][0-9]:[0-5][0-9](Z|[-+]0[0-9])?") {
        fn check<T: Encryptable + Clone + PartialEq>(text: &str) -> bool {
            T::from_plaintext(text.into()).is_none_or(|value| round_trip(value.clone()) == value)
        }
        prop_assert!(check::<i64>(&text) && check::<Decimal>(&text) && check::<Uuid>(&text));
        prop_assert!(check::<DateTimeUtc>(&text) && check::<DateTime>(&text) && check::<TimeDateTimeWithTimeZone>(&text));
    }
}
