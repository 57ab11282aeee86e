pub use super::oauth_token::Entity as OauthToken;
pub use super::user::Entity as User;
