use sea_orm_migration::prelude::*;
use sea_orm_migration::schema::*;

#[derive(DeriveMigrationName)]
pub struct Migration;

#[async_trait::async_trait]
impl MigrationTrait for Migration {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        // MySQL cannot index unbounded text, and 768 characters is its limit.
        let email = string_len_uniq("email", 768);
        manager
            .create_table(
                Table::create()
                    .table("users")
                    .col(pk_auto("id"))
                    .col(string("name"))
                    .col(email)
                    .take(),
            )
            .await?;

        let mut owner = ForeignKey::create();
        owner
            .from("oauth_tokens", "user_id")
            .to("users", "id")
            .on_delete(ForeignKeyAction::Cascade);
        let tokens = Table::create()
            .table("oauth_tokens")
            .col(integer("user_id"))
            .col(string("provider"))
            .col(text("access_token"))
            .col(text_null("refresh_token"))
            .primary_key(Index::create().col("user_id").col("provider"))
            .foreign_key(&mut owner)
            .take();
        manager.create_table(tokens).await
    }

    async fn down(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        manager.drop_table(Table::drop().table("oauth_tokens").take()).await?;
        manager.drop_table(Table::drop().table("users").take()).await
    }
}
