//! The text of a file that holds a bucket's keys.
//!
//! Invariant: no message repeats a line of the file, since any could be a secret.

const FIELDS: [&str; 3] = ["aws_access_key_id", "aws_secret_access_key", "aws_session_token"];

pub struct Profile {
    pub key_id: String,
    pub secret_key: String,
    pub token: Option<String>,
}

/// Reads one profile of an AWS credentials file, or the same names as a shell would set them. An
/// error completes "the key file ...".
pub fn parse(text: &str) -> Result<Profile, String> {
    let mut values = [None, None, None];
    for (name, value) in text.lines().filter_map(|line| line.split_once('=')) {
        let name = name.trim().trim_start_matches("export ").trim_start();
        let Some(index) = FIELDS.iter().position(|it| it.eq_ignore_ascii_case(name)) else {
            continue;
        };
        let (field, value) = (FIELDS[index], value.trim().trim_matches(['"', '\'']));
        if value.chars().any(char::is_control) {
            return Err(format!("has a control character in `{field}`; remove it"));
        }
        if values[index].replace(value).is_some() {
            return Err(format!("gives `{field}` twice; keep one profile in it"));
        }
    }
    let [access, secret, token] = values.map(|it| it.filter(|it| !it.is_empty()).map(String::from));
    let lacks = |field: &str| format!("needs a line `{field} = KEY`");
    Ok(Profile {
        key_id: access.ok_or_else(|| lacks(FIELDS[0]))?,
        secret_key: secret.ok_or_else(|| lacks(FIELDS[1]))?,
        token,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_file_is_a_profile_or_a_list_of_variables() {
        let texts = [
            "[default]\n# aws_access_key_id = old\nregion = x\naws_access_key_id = id\n\
             aws_secret_access_key = a/b=\naws_session_token = token==",
            "export AWS_ACCESS_KEY_ID=id\nAWS_SECRET_ACCESS_KEY='a/b='\nAWS_SESSION_TOKEN=\"token==\"",
        ];
        for text in texts {
            let keys = parse(text).unwrap();
            assert_eq!((&*keys.key_id, &*keys.secret_key), ("id", "a/b="));
            assert_eq!(keys.token.as_deref(), Some("token=="));
        }
    }

    #[test]
    fn a_wrong_key_file_is_explained_without_its_text() {
        let cases = [
            ("hunter2", "needs a line `aws_access_key_id = KEY`"),
            ("aws_access_key_id=hunter2\naws_secret_access_key=", "`aws_secret_access_key = KEY`"),
            ("aws_access_key_id=hunter2\naws_access_key_id=hunter2", "twice"),
            ("aws_session_token=hunter2\u{7}", "control character"),
        ];
        for (text, wanted) in cases {
            let problem = parse(text).err().unwrap();
            assert!(problem.contains(wanted) && !problem.contains("hunter2"), "{problem}");
        }
    }
}
